//! Reads a stored job's results. If the server is lost, the read continues from its cursor.

use std::{
    collections::VecDeque,
    fmt,
    marker::PhantomData,
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::{Stream, StreamExt, TryFutureExt, stream::BoxStream};
use tokio::time::{Instant, Sleep, sleep};
use tonic::{Response, Status};

use super::{JobStatus, calls::Caller, placeholder, position::Position};
use crate::{
    client::{
        Error, FromPayload, ItemResult, Wait,
        error::reason_of,
        reconnect::{ReconnectBackoff, STABLE_AFTER},
    },
    proto::{self, ReadResultsRequest, ReadResultsResponse},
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
    request: ReadResultsRequest,
    position: Position,
    /// What remains of one response. The next is not read until this is empty.
    batch: VecDeque<proto::ItemResult>,
    cursor_after_batch: String,
    state: CallState,
    backoff: ReconnectBackoff,
    status: Option<JobStatus>,
    on_progress: Box<dyn FnMut(&JobStatus) + Send + 'a>,
    value: PhantomData<fn() -> T>,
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
            position: Position::default(),
            batch: VecDeque::new(),
            cursor_after_batch: String::new(),
            state: CallState::NotStarted,
            backoff: ReconnectBackoff::new(caller.reconnect_for),
            status: None,
            on_progress: Box::new(|_| ()),
            caller,
            value: PhantomData,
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
        self.position = Position::parse(cursor.into());
        self
    }

    /// Calls `report` with the job's status at the start, about once a second, and at the end.
    pub fn on_progress(mut self, report: impl FnMut(&JobStatus) + Send + 'a) -> Self {
        self.on_progress = Box::new(report);
        self
    }

    /// Returns the position after the last result yielded. A read that starts there neither misses
    /// nor repeats a result.
    pub fn cursor(&self) -> String {
        self.position.to_string()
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

    /// Takes the batch's next result, if it has one.
    fn next_in_batch(&mut self) -> Option<ItemResult<T>> {
        let result = self.batch.pop_front()?;
        self.position.take(&result);
        if self.batch.is_empty() {
            self.end_batch();
        }
        let mut result = ItemResult::decode(result);
        if let Err(error) = &mut result.outcome {
            placeholder::explain(error);
        }
        Some(result)
    }

    fn open(&mut self) {
        self.request.cursor = self.position.start_call();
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
        (self.batch).extend(results.filter(|result| !self.position.skip(result)));
        self.cursor_after_batch = response.cursor;
        if self.batch.is_empty() {
            self.end_batch();
        }
        if response.job.is_some() {
            (self.on_progress)(self.status.insert(JobStatus::decode(response.job)));
        }
    }

    fn end_batch(&mut self) {
        let cursor = mem::take(&mut self.cursor_after_batch);
        self.position.end_batch(cursor);
    }

    /// Schedules another call after a failed one, or ends the stream with the error.
    fn back_off(&mut self, status: Status) -> Result<(), Error> {
        self.state = CallState::Ended;
        let reason = reason_of(&status);
        let delay = self.caller.delay_after(status, &mut self.backoff)?;
        self.state = CallState::BackingOff(Box::pin(sleep(delay)));
        if let Some(status) = &mut self.status {
            (status.progress.running, status.progress.waiting_for) = (0, Some(Wait::Server));
            status.progress.outage_reason = reason;
            (self.on_progress)(status);
        }
        Ok(())
    }
}

impl<T: FromPayload> Stream for StoredResults<'_, T> {
    type Item = Result<ItemResult<T>, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        loop {
            if let Some(result) = this.next_in_batch() {
                return Poll::Ready(Some(Ok(result)));
            }
            match &mut this.state {
                CallState::NotStarted => this.open(),
                CallState::BackingOff(delay) => {
                    ready!(delay.as_mut().poll(cx));
                    this.open();
                }
                &mut CallState::Open {
                    ref mut responses,
                    since,
                } => match ready!(responses.poll_next_unpin(cx)) {
                    Some(Ok(response)) => this.receive(response, since),
                    Some(Err(status)) => this.back_off(status)?,
                    None => this.state = CallState::Ended,
                },
                CallState::Ended => return Poll::Ready(None),
            }
        }
    }

    /// The lower bound is the number of results that have arrived, and so need no wait.
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.batch.len(), None)
    }
}

impl<T> fmt::Debug for StoredResults<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredResults")
            .field("request", &self.request)
            .field("status", &self.status)
            .finish_non_exhaustive()
    }
}
