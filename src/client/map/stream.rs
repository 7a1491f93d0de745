//! A running job: it sends items, yields their results, and reconnects if the server is lost.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::{Stream, StreamExt, stream::BoxStream};
use tokio::time::{Instant, Sleep, sleep};
use tonic::Status;

use super::{
    Item, ItemError, ItemErrorKind, ItemResult, Progress, Results, Wait, settings::JobSettings,
    window::Window,
};
use crate::{
    Reason,
    client::{
        Error, FromPayload,
        reconnect::{ReconnectBackoff, STABLE_AFTER},
        streaming_call::{BATCH_BYTES, StreamingCall},
    },
    proto::{MapJobsRequest, MapJobsResponse},
    wire::duration,
};

/// A running job: a stream of one result for each item read.
///
/// The job starts when the stream is first polled, and dropping the stream cancels it. If the job
/// ends early, each item without a result is yielded as [aborted](ItemErrorKind::Aborted), followed
/// by one `Err`. No item is read until the server has accepted the job.
///
/// ```
/// # async fn example(client: paceline::client::Client) -> Result<(), paceline::client::Error> {
/// let mut squares = client.job::<u64>("square").map(0..1_000_000);
/// while let Some(result) = squares.next().await {
///     let result = result?;
///     println!("{}: {:?}", result.index, result.outcome);
/// }
/// # Ok(()) }
/// ```
#[must_use = "the job runs only while it is polled"]
pub struct Map<'a, T> {
    job: JobSettings,
    /// The items not yet read, or `None` once the input has ended.
    input: Option<BoxStream<'a, Item>>,
    window: Window<T>,
    state: CallState,
    backoff: ReconnectBackoff,
    started: Option<Instant>,
    was_accepted: bool,
    progress: Progress,
    on_progress: Box<dyn FnMut(&Progress) + Send + 'a>,
}

enum CallState {
    NotStarted,
    BackingOff(Pin<Box<Sleep>>),
    Open {
        call: StreamingCall<MapJobsRequest, MapJobsResponse>,
        since: Instant,
        /// The retries on earlier calls. The server counts only those on this call.
        earlier_retries: u64,
    },
    Ended(Option<Error>),
}

impl<'a, T: FromPayload> Map<'a, T> {
    pub(super) fn new(job: JobSettings, input: BoxStream<'a, Item>) -> Self {
        let (min_items, max_items) = input.size_hint();
        Self {
            input: Some(input),
            window: Window::new(&job.spec),
            state: CallState::NotStarted,
            backoff: ReconnectBackoff::new(job.reconnect_for),
            started: None,
            was_accepted: false,
            progress: Progress {
                total: (max_items == Some(min_items)).then_some(min_items as u64),
                ..Progress::default()
            },
            on_progress: Box::new(|_| ()),
            job,
        }
    }

    /// Calls `report` whenever results arrive, about once a second when none do, and at the end.
    pub fn on_progress(mut self, report: impl FnMut(&Progress) + Send + 'a) -> Self {
        self.on_progress = Box::new(report);
        self
    }

    /// Returns the next result. This is cancel safe: no result is lost if the future is dropped.
    pub async fn next(&mut self) -> Option<Result<ItemResult<T>, Error>> {
        StreamExt::next(self).await
    }

    /// Runs the job to its end, and collects every result.
    pub async fn gather(mut self) -> Results<T> {
        let (mut items, mut error) = (Vec::new(), None);
        while let Some(result) = self.next().await {
            match result {
                Ok(item) => items.push(item),
                Err(ending) => error = Some(ending),
            }
        }
        items.sort_unstable_by_key(|item| item.index);
        Results { items, error }
    }

    /// Opens a call. After a reconnection, it sends what remains of `timeout` and `max_errors`.
    fn open(&mut self) {
        let mut spec = self.job.spec.clone();
        if self.started.is_some() {
            let time_left = self.time_left();
            if let Some(error) = self.limit_reached(time_left) {
                return self.end(Some(error));
            }
            spec.timeout = time_left.map(duration::encode);
            spec.max_errors = u64::from(spec.max_errors).saturating_sub(self.window.errors) as u32;
        }
        let first = MapJobsRequest {
            job: Some(spec),
            items: Vec::new(),
        };
        let mut stub = self.job.client.stub();
        self.started.get_or_insert_with(Instant::now);
        self.state = CallState::Open {
            call: StreamingCall::new(first, |items| async move { stub.map_jobs(items).await }),
            since: Instant::now(),
            earlier_retries: self.progress.retries,
        };
    }

    fn time_left(&self) -> Option<Duration> {
        let timeout = self.job.spec.timeout.and_then(duration::decode)?;
        Some(timeout.saturating_sub(self.started?.elapsed()))
    }

    /// Returns the error that ends the job, if it has used up its `timeout` or `max_errors`.
    fn limit_reached(&self, time_left: Option<Duration>) -> Option<Error> {
        let max_errors = u64::from(self.job.spec.max_errors);
        let (reason, message) = if time_left == Some(Duration::ZERO) {
            let message = "the job exceeded its timeout while the server was unavailable: send the aborted items again";
            (Reason::JobTimeout, message)
        } else if (1..=self.window.errors).contains(&max_errors) {
            let message = "the job reached its max_errors: see the failed items' results";
            (Reason::TooManyErrors, message)
        } else {
            return None;
        };
        let message = message.into();
        Some(Error::Rejected { reason, message })
    }

    /// Reads the items that are ready and fit in the window, and sends them. Items that are ready
    /// together are batched, and a single item is sent without delay.
    fn send_items(&mut self, cx: &mut Context<'_>) {
        while self.window.has_room()
            && let Some(input) = &mut self.input
            && let Poll::Ready(next) = input.poll_next_unpin(cx)
        {
            match next {
                Some(item) => self.window.admit(item),
                None => (self.input, self.progress.total) = (None, Some(self.window.read)),
            }
        }
        let CallState::Open { call, .. } = &mut self.state else {
            return;
        };
        loop {
            let (mut items, mut bytes) = (Vec::new(), 0);
            while bytes < BATCH_BYTES
                && let Some((item, size)) = self.window.next_to_send()
            {
                items.push(item);
                bytes += size;
            }
            if items.is_empty() {
                break;
            }
            call.send(MapJobsRequest { job: None, items });
        }
        if self.input.is_none() {
            call.end_requests();
        }
    }

    fn receive(&mut self, message: MapJobsResponse, mut is_stable: bool, earlier_retries: u64) {
        self.was_accepted = true;
        for result in message.results {
            is_stable |= self.window.record_result(result);
        }
        if is_stable {
            self.backoff.reset();
        }
        if let Some(progress) = message.progress {
            self.progress.running = progress.running;
            self.progress.retries = earlier_retries + progress.retries;
            self.progress.waiting_for = Wait::decode(progress.waiting_for());
            self.progress.other_handlers = progress.other_handlers;
            self.progress.outage_reason = None;
        }
        self.report();
    }

    /// Reconnects or ends the job after its call has ended. `status` is `None` if it ended with OK.
    fn handle_call_end(&mut self, status: Option<Status>) {
        let status = status.unwrap_or_else(|| Status::unavailable("the call ended early"));
        let error = self.job.client.error(status);
        let is_retryable = matches!(error, Error::Unavailable { .. });
        if is_retryable && self.input.is_none() && self.window.has_all_results() {
            return self.end(None);
        }
        let Some(delay) = is_retryable.then(|| self.backoff.next_delay()).flatten() else {
            return self.end(Some(error));
        };
        tracing::debug!(%error, "sending the job again");
        self.window.requeue_sent();
        let delay = self.time_left().map_or(delay, |left| left.min(delay));
        self.state = CallState::BackingOff(Box::pin(sleep(delay)));
        (self.progress.running, self.progress.waiting_for) = (0, Some(Wait::Server));
        self.progress.outage_reason = error.reason();
        self.report();
    }

    fn end(&mut self, error: Option<Error>) {
        if let Some(error) = &error {
            let aborted = ItemError::new(ItemErrorKind::Aborted, error.to_string(), error.reason());
            self.window.abort(&aborted);
        }
        self.state = CallState::Ended(error);
        (self.progress.running, self.progress.waiting_for) = (0, None);
        self.report();
    }

    fn report(&mut self) {
        self.progress.succeeded = self.window.succeeded;
        self.progress.failed = self.window.failed;
        (self.on_progress)(&self.progress);
    }
}

impl<T: FromPayload> Stream for Map<'_, T> {
    type Item = Result<ItemResult<T>, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        loop {
            if let Some(result) = this.window.next_result() {
                return Poll::Ready(Some(Ok(result)));
            }
            if this.was_accepted && matches!(this.state, CallState::Open { .. }) {
                this.send_items(cx);
            }
            match &mut this.state {
                CallState::NotStarted => this.open(),
                CallState::BackingOff(delay) => {
                    ready!(delay.as_mut().poll(cx));
                    this.open();
                }
                &mut CallState::Open {
                    ref mut call,
                    since,
                    earlier_retries,
                } => match ready!(call.poll_next(cx)) {
                    Ok(Some(message)) => {
                        this.receive(message, since.elapsed() >= STABLE_AFTER, earlier_retries);
                    }
                    ending => this.handle_call_end(ending.err()),
                },
                CallState::Ended(error) => return Poll::Ready(error.take().map(Err)),
            }
        }
    }
}

/// `Map` never pins a `T`, so it is `Unpin` even if `T` is not.
impl<T> Unpin for Map<'_, T> {}

impl<T> fmt::Debug for Map<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Map")
            .field("job", &self.job)
            .field("progress", &self.progress)
            .finish_non_exhaustive()
    }
}
