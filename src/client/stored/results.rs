//! Reads a stored job's results. If the server is lost, the read continues from its cursor.

use std::{
    collections::VecDeque,
    fmt,
    future::poll_fn,
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::{Stream, StreamExt, TryFutureExt, stream::BoxStream};
use tokio::time::{Instant, Sleep, sleep};
use tonic::{Response, Status};

use super::{JobStatus, calls::Caller};
use crate::{
    client::{
        Error, FromPayload, ItemResult, Wait,
        reconnect::{ReconnectBackoff, STABLE_AFTER},
    },
    proto::{ReadResultsRequest, ReadResultsResponse},
};

/// A stream of a stored job's results. Set its options before reading from it.
///
/// Dropping it does not affect the job. If the read fails, the stream ends with one `Err`.
///
/// ```
/// # use paceline::client::{Error, StoredJob};
/// # async fn example(job: StoredJob<u64>) -> Result<(), Error> {
/// let mut results = job.results().follow(true);
/// while let Some(result) = results.next().await {
///     let result = result?;
///     println!("{}: {:?}", result.index, result.outcome);
/// }
/// # Ok(()) }
/// ```
#[must_use = "results are read only while this is polled"]
pub struct StoredResults<'a, T> {
    caller: Caller,
    /// Its cursor is that of the last batch that has been yielded in full.
    request: ReadResultsRequest,
    /// What remains of one response. The next is not read until this is empty.
    batch: VecDeque<ItemResult<T>>,
    cursor_after_batch: String,
    state: CallState,
    backoff: ReconnectBackoff,
    status: Option<JobStatus>,
    on_progress: Box<dyn FnMut(&JobStatus) + Send + 'a>,
}

enum CallState {
    NotStarted,
    BackingOff(Pin<Box<Sleep>>),
    Open {
        responses: BoxStream<'static, Result<ReadResultsResponse, Status>>,
        since: Instant,
    },
    Ended,
}

impl<'a, T> StoredResults<'a, T> {
    pub(super) fn new(caller: Caller, id: String) -> Self {
        Self {
            request: ReadResultsRequest {
                id,
                ..Default::default()
            },
            batch: VecDeque::new(),
            cursor_after_batch: String::new(),
            state: CallState::NotStarted,
            backoff: ReconnectBackoff::new(caller.reconnect_for),
            status: None,
            on_progress: Box::new(|_| ()),
            caller,
        }
    }

    /// Sets whether to wait for more results until the job is done or stopped. By default the
    /// stream ends after the results that exist.
    pub fn follow(mut self, follow: bool) -> Self {
        self.request.follow = follow;
        self
    }

    /// Sets whether results are yielded in input order, which goes no further than the first item
    /// without a result. By default they are yielded in the order in which they finished.
    pub fn ordered(mut self, ordered: bool) -> Self {
        self.request.ordered = ordered;
        self
    }

    /// Starts after the [`cursor`](Self::cursor) of an earlier read that had the same `ordered`.
    pub fn after(mut self, cursor: impl Into<String>) -> Self {
        self.request.cursor = cursor.into();
        self
    }

    /// Calls `report` with the job's status at the start, about once a second, and at the end.
    pub fn on_progress(mut self, report: impl FnMut(&JobStatus) + Send + 'a) -> Self {
        self.on_progress = Box::new(report);
        self
    }

    /// Returns the position from which a later read can continue without missing a result.
    ///
    /// It advances when the last result of a batch is yielded. So no result is repeated either, if
    /// the cursor is taken at the end of the stream or after [`next_batch`](Self::next_batch).
    pub fn cursor(&self) -> &str {
        &self.request.cursor
    }

    /// Returns the job's status as it was last reported. After following a job to the end of the
    /// stream, it says whether the job is done or stopped.
    pub fn status(&self) -> Option<&JobStatus> {
        self.status.as_ref()
    }
}

impl<T: FromPayload> StoredResults<'_, T> {
    /// Returns the next result. This is cancel safe: no result is lost if the future is dropped.
    pub async fn next(&mut self) -> Option<Result<ItemResult<T>, Error>> {
        StreamExt::next(self).await
    }

    /// Returns the next results that arrived together, of which there is at least one. This is
    /// cancel safe.
    pub async fn next_batch(&mut self) -> Option<Result<Vec<ItemResult<T>>, Error>> {
        let filled = poll_fn(|cx| self.poll_batch(cx)).await?;
        Some(filled.map(|()| {
            self.finish_batch();
            mem::take(&mut self.batch).into()
        }))
    }

    /// Reads responses until the batch has a result. Returns `None` at the end of the stream.
    fn poll_batch(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<(), Error>>> {
        while self.batch.is_empty() {
            match &mut self.state {
                CallState::NotStarted => self.open(),
                CallState::BackingOff(delay) => {
                    ready!(delay.as_mut().poll(cx));
                    self.open();
                }
                &mut CallState::Open {
                    ref mut responses,
                    since,
                } => match ready!(responses.poll_next_unpin(cx)) {
                    Some(Ok(response)) => self.receive(response, since),
                    Some(Err(status)) => self.back_off(status)?,
                    None => self.state = CallState::Ended,
                },
                CallState::Ended => return Poll::Ready(None),
            }
        }
        Poll::Ready(Some(Ok(())))
    }

    fn open(&mut self) {
        let (mut stub, request) = (self.caller.stub(), self.request.clone());
        let call = async move { stub.read_results(request).await };
        self.state = CallState::Open {
            responses: (call.map_ok(Response::into_inner).try_flatten_stream()).boxed(),
            since: Instant::now(),
        };
    }

    fn receive(&mut self, response: ReadResultsResponse, call_start: Instant) {
        if !response.results.is_empty() || call_start.elapsed() >= STABLE_AFTER {
            self.backoff.reset();
        }
        let results = response.results.into_iter();
        self.batch.extend(results.map(ItemResult::decode));
        self.cursor_after_batch = response.cursor;
        if self.batch.is_empty() {
            self.finish_batch();
        }
        if response.job.is_some() {
            (self.on_progress)(self.status.insert(JobStatus::decode(response.job)));
        }
    }

    fn finish_batch(&mut self) {
        self.request.cursor = mem::take(&mut self.cursor_after_batch);
    }

    /// Schedules another call after a failed one, or ends the stream with the error.
    fn back_off(&mut self, status: Status) -> Result<(), Error> {
        self.state = CallState::Ended;
        let delay = self.caller.delay_after(status, &mut self.backoff)?;
        self.state = CallState::BackingOff(Box::pin(sleep(delay)));
        if let Some(status) = &mut self.status {
            (status.progress.running, status.progress.waiting_for) = (0, Some(Wait::Server));
            (self.on_progress)(status);
        }
        Ok(())
    }
}

impl<T: FromPayload> Stream for StoredResults<'_, T> {
    type Item = Result<ItemResult<T>, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        ready!(this.poll_batch(cx)?);
        if this.batch.len() == 1 {
            this.finish_batch();
        }
        Poll::Ready(this.batch.pop_front().map(Ok))
    }
}

/// `StoredResults` never pins a `T`, so it is `Unpin` even if `T` is not.
impl<T> Unpin for StoredResults<'_, T> {}

impl<T> fmt::Debug for StoredResults<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredResults")
            .field("request", &self.request)
            .field("status", &self.status)
            .finish_non_exhaustive()
    }
}
