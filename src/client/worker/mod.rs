//! A worker that serves handlers over a Work call, and reconnects if the server is lost.

mod heartbeats;
mod running;
mod task;

use std::{
    collections::BTreeMap,
    fmt,
    future::{pending, poll_fn},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use heartbeats::Heartbeats;
use running::{Handler, RunningTasks};
pub use task::{Task, TaskError};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{
    Client, Error, FromPayload, IntoPayload, payload, reconnect::ReconnectBackoff,
    streaming_call::StreamingCall,
};
use crate::{
    Reason,
    proto::{Registration, WorkRequest},
    wire::duration,
};

/// A worker, which runs named async functions for jobs. Each attempt runs on its own tokio task.
///
/// ```
/// # use paceline::client::{Client, Error, Text, Worker};
/// # async fn example(client: Client) -> Result<(), Error> {
/// Worker::new(&client)
///     .slots(8)
///     .handler("add", async |(a, b): (i64, i64), _| Ok(a + b))
///     .handler("parse", async |Text(line), _| Ok(line.parse::<f64>()?))
///     .run_until(async { _ = tokio::signal::ctrl_c().await })
///     .await
/// # }
/// ```
#[derive(Clone)]
#[must_use = "a worker does nothing until it is run"]
pub struct Worker {
    client: Client,
    handlers: BTreeMap<String, Handler>,
    slots: u32,
    name: String,
    cancel_grace: Duration,
    reconnect_for: Duration,
    heartbeat_timeout: Option<Duration>,
    pairing_token: Vec<u8>,
}

impl Worker {
    /// Creates a worker with one slot and no handlers.
    pub fn new(client: &Client) -> Self {
        Self {
            client: client.clone(),
            handlers: BTreeMap::new(),
            slots: 1,
            name: String::new(),
            cancel_grace: Duration::ZERO,
            reconnect_for: Duration::MAX,
            heartbeat_timeout: None,
            pairing_token: Vec::new(),
        }
    }

    /// Registers a handler, replacing any earlier one of that name. The function receives the
    /// item's payload and the [`Task`].
    ///
    /// A panic becomes an error of type `Panic`. A payload that cannot be decoded as `I` is a
    /// permanent `BadPayload` error. A value that cannot be encoded, or is over 3 MiB, is a
    /// permanent `BadValue` error.
    pub fn handler<I, O, F, Fut>(mut self, name: impl Into<String>, handle: F) -> Self
    where
        I: FromPayload,
        O: IntoPayload,
        F: Fn(I, Task) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<O, TaskError>> + Send + 'static,
    {
        let bad = |error_type, message: String| TaskError::new(error_type, message).permanent();
        let handler: Handler = Arc::new(move |payload, task| {
            let attempt = payload::decode("payload", payload).map(|input| handle(input, task));
            Box::pin(async move {
                let value = attempt.map_err(|why| bad("BadPayload", why))?.await?;
                payload::encode("value", value).map_err(|why| bad("BadValue", why))
            })
        });
        self.handlers.insert(name.into(), handler);
        self
    }

    /// Sets how many tasks can run at once, across all handlers.
    pub fn slots(mut self, slots: u32) -> Self {
        self.slots = slots;
        self
    }

    /// Sets a label for logs and the status page.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// Sets how long a handler may keep running after [`Task::cancelled`], to clean up, before its
    /// future is dropped. The default is zero. The server keeps the slot for at most 5 s.
    pub fn cancel_grace(mut self, grace: Duration) -> Self {
        self.cancel_grace = grace;
        self
    }

    /// Sets how long to keep retrying an unavailable server. The default is forever.
    pub fn reconnect_for(mut self, duration: Duration) -> Self {
        self.reconnect_for = duration;
        self
    }

    /// Makes the server count this worker as lost, and reassign its tasks, once it has sent nothing
    /// for this long. By default only HTTP/2 pings detect a frozen worker, and a proxy may answer those.
    ///
    /// The worker sends four heartbeats in each timeout, from the future that [`Worker::run`] returns.
    /// So they stop while that future's runtime is blocked, and a worker that recovers registers
    /// again. The timeout must be longer than it takes to upload the largest result.
    pub fn heartbeat_timeout(mut self, timeout: Duration) -> Self {
        self.heartbeat_timeout = Some(timeout);
        self
    }

    /// Makes the worker private to the jobs with the same token. It is for the Python package.
    #[doc(hidden)]
    pub fn pairing_token(mut self, token: &[u8]) -> Self {
        self.pairing_token = token.into();
        self
    }

    /// Serves until an error that reconnecting cannot fix, such as a bad token. Dropping the future
    /// cancels the running tasks, and the server reassigns them to other workers.
    pub async fn run(self) -> Result<(), Error> {
        self.run_until(pending()).await
    }

    /// Like [`Worker::run`], but when `stop` completes, the worker stops taking tasks, finishes the
    /// running ones and returns.
    pub async fn run_until(self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let stopping = CancellationToken::new();
        let mut serving = pin!(self.serve(&stopping));
        tokio::select! {
            ended = &mut serving => return ended,
            () = stop => stopping.cancel(),
        }
        serving.await
    }

    async fn serve(&self, stopping: &CancellationToken) -> Result<(), Error> {
        let mut backoff = ReconnectBackoff::new(self.reconnect_for);
        let mut running = RunningTasks::default();
        while !stopping.is_cancelled() {
            let status = self.serve_call(&mut running, &mut backoff, stopping).await;
            // Task ids are only valid within their call, and the server reassigns these items to
            // other workers (J9 in docs/rules.md).
            running.cancel_all().await;
            if stopping.is_cancelled() {
                break;
            }
            let status = status.unwrap_or_else(|| Status::unavailable("the call ended"));
            let error = self.client.error(status);
            let is_retryable = matches!(error, Error::Unavailable { .. })
                || error.reason() == Some(Reason::ServerFull);
            let is_new_outage = !backoff.is_in_outage();
            let Some(delay) = is_retryable.then(|| backoff.next_delay()).flatten() else {
                return Err(error);
            };
            if is_new_outage {
                tracing::warn!("{error}; reconnecting");
            }
            stopping
                .run_until_cancelled(tokio::time::sleep(delay))
                .await;
        }
        Ok(())
    }

    /// Serves one Work call. Returns its error status, or `None` if it ended with OK or the worker
    /// was stopped before it registered.
    async fn serve_call(
        &self,
        running: &mut RunningTasks,
        backoff: &mut ReconnectBackoff,
        stopping: &CancellationToken,
    ) -> Option<Status> {
        let first = WorkRequest {
            registration: Some(Registration {
                handlers: self.handlers.keys().cloned().collect(),
                slots: self.slots,
                name: self.name.clone(),
                heartbeat_timeout: self.heartbeat_timeout.map(duration::encode),
                pairing_token: self.pairing_token.clone(),
            }),
            ..Default::default()
        };
        let mut stub = self.client.stub();
        let mut call =
            StreamingCall::new(first, |requests| async move { stub.work(requests).await });
        let mut stop = pin!(stopping.cancelled());
        let mut heartbeats = Heartbeats::new(self.heartbeat_timeout);
        let (mut is_registered, mut is_draining) = (false, false);
        loop {
            tokio::select! {
                received = poll_fn(|cx| call.poll_next(cx)) => {
                    let Ok(Some(message)) = received else {
                        return received.err();
                    };
                    if !is_registered && !message.worker_id.is_empty() {
                        tracing::info!(worker_id = message.worker_id, slots = self.slots, "registered");
                        is_registered = true;
                        backoff.reset();
                    }
                    for task in message.tasks {
                        let handler = self.handlers.get(&task.handler).cloned();
                        running.start(task, handler, self.cancel_grace);
                    }
                    message.cancel_task_ids.into_iter().for_each(|id| running.cancel(id));
                }
                Some(results) = running.next_results() => {
                    call.send(WorkRequest { results, ..Default::default() });
                }
                () = heartbeats.next_due(), if is_registered => call.send(WorkRequest::default()),
                () = &mut stop, if !is_draining => {
                    if !is_registered {
                        return None;
                    }
                    is_draining = true;
                    call.send(WorkRequest { drain: true, ..Default::default() });
                }
            }
        }
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker")
            .field("handlers", &self.handlers.keys())
            .field("slots", &self.slots)
            .finish_non_exhaustive()
    }
}
