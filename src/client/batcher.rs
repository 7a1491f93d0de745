//! Sends TryConsume calls, and gathers concurrent ones into BatchTryConsume calls.
//!
//! While few requests are in flight, a call is sent at once by the task that made it. Otherwise it
//! joins a batch, which is sent when a request ends. Each batch has a task of its own, so that a
//! caller that is cancelled, or is not being polled, holds up no other.
//!
//! A batch is only an optimisation. When the server certainly did not decide a call in one, the
//! caller sends it again alone, and so gets the outcome that it would have had without batching.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, mpsc, oneshot},
    time::{Instant, timeout},
};
use tonic::{Code, Status};

use super::{
    Error,
    batch_size::BatchSize,
    connection::Connection,
    error::status_of,
    lease::{Lease, Leases, PendingLease},
};
use crate::{
    Reason,
    proto::{
        BatchAnswer, BatchTryConsumeRequest, TryConsumeRequest, TryConsumeResponse,
        batch_answer::Outcome,
    },
};

/// With two, the client prepares one request while the server decides another. More would only
/// make the batches smaller.
const REQUESTS_IN_FLIGHT: usize = 2;
/// A batch waits no longer than this for a request to end, so that neither a stalled request nor a
/// long round trip delays other calls.
const MAX_BATCH_DELAY: Duration = Duration::from_millis(1);
/// A batch is answered when its slowest call is, so one stalled node of a Redis Cluster would delay
/// the calls on every other. After a batch has taken this long, calls are sent alone for a while.
/// It is half of the tower layer's default timeout, so that it passes before the callers give up.
const SLOW_BATCH: Duration = Duration::from_millis(250);
/// While a node is stalled, this leaves about one call in 40 in a batch.
const PAUSE_AFTER_SLOW: Duration = Duration::from_secs(10);
/// A server or proxy that does not serve batches is asked again after this long, as it may have
/// been replaced.
const PAUSE_AFTER_UNSUPPORTED: Duration = Duration::from_secs(600);

type Decided = Result<(TryConsumeResponse, Lease), Error>;

#[derive(Debug)]
pub(super) struct Batcher {
    connection: Arc<Connection>,
    leases: Arc<Leases>,
    in_flight: Semaphore,
    /// The last batch had several calls. Their callers tend to call again together, and the first of
    /// them must then not use up a request for itself.
    is_busy: AtomicBool,
    /// The newest batch. Its task closes the channel when it is ready to send.
    newest: Mutex<Option<(mpsc::UnboundedSender<Call>, BatchSize)>>,
    /// Until this time, every call is sent alone.
    paused_until: Mutex<Option<Instant>>,
}

struct Call {
    request: TryConsumeRequest,
    /// `None` tells the caller to send the request alone.
    reply: oneshot::Sender<Option<Decided>>,
}

impl Batcher {
    pub fn new(connection: Arc<Connection>, leases: Arc<Leases>) -> Self {
        Self {
            connection,
            leases,
            in_flight: Semaphore::new(REQUESTS_IN_FLIGHT),
            is_busy: AtomicBool::new(false),
            newest: Mutex::default(),
            paused_until: Mutex::default(),
        }
    }

    pub async fn try_consume(self: &Arc<Self>, request: &TryConsumeRequest) -> Decided {
        let permit = match self.is_busy.load(Relaxed) {
            true => None,
            false => self.in_flight.try_acquire().ok(),
        };
        if permit.is_none()
            && !self.is_paused()
            && let Some(reply) = self.join_batch(request)
        {
            let stopped = |_| Status::unavailable("the client's runtime has stopped");
            let reply = reply.await.map_err(stopped);
            if let Some(decided) = reply.map_err(|status| self.connection.error(status))? {
                return decided;
            }
        }
        let pending = self.leases.pending(&request.lease, &request.claims);
        let attempt = |_| async move { self.connection.stub().try_consume(request.clone()).await };
        settle(pending, self.connection.call(attempt).await)
    }

    fn is_paused(&self) -> bool {
        self.paused_until
            .lock()
            .is_some_and(|end| Instant::now() < end)
    }

    fn pause(&self, duration: Duration) {
        let mut end = self.paused_until.lock();
        *end = (*end).max(Some(Instant::now() + duration));
    }

    /// Adds the call to the newest batch, or starts one. Returns `None` if it could do neither.
    fn join_batch(
        self: &Arc<Self>,
        request: &TryConsumeRequest,
    ) -> Option<oneshot::Receiver<Option<Decided>>> {
        let size = BatchSize::of(request, request.claims.len());
        let (reply, receiver) = oneshot::channel();
        let request = request.clone();
        let mut call = Call { request, reply };
        let mut newest = self.newest.lock();
        if let Some((batch, total)) = &mut *newest
            && total.try_add(size)
        {
            match batch.send(call) {
                Ok(()) => return Some(receiver),
                Err(closed) => call = closed.0,
            }
        }
        // The channel is bounded by the batch's size.
        let (batch, calls) = mpsc::unbounded_channel();
        self.connection.spawn(self.clone().run_batch(calls));
        batch.send(call).ok()?;
        *newest = Some((batch, size));
        Some(receiver)
    }

    async fn run_batch(self: Arc<Self>, mut calls: mpsc::UnboundedReceiver<Call>) {
        let _permit = timeout(MAX_BATCH_DELAY, self.in_flight.acquire()).await;
        // The callers that the last batch has woken get to join this one.
        tokio::task::yield_now().await;
        calls.close();
        let mut joined = Vec::new();
        while calls.recv_many(&mut joined, usize::MAX).await > 0 {}
        // A call that has been cancelled by now takes nothing.
        let (requests, mut replies): (Vec<_>, Vec<_>) = (joined.into_iter())
            .filter(|call| !call.reply.is_closed())
            .map(|call| (call.request, call.reply))
            .unzip();
        let all_cancelled = async {
            for reply in &mut replies {
                reply.closed().await;
            }
        };
        let outcomes = tokio::select! {
            biased;
            () = all_cancelled => return,
            outcomes = self.send_batch(BatchTryConsumeRequest { requests }) => outcomes,
        };
        (self.is_busy).store(replies.len() > REQUESTS_IN_FLIGHT, Relaxed);
        for (reply, outcome) in replies.into_iter().zip(outcomes) {
            // If the caller has gone, this drops its lease, which releases it.
            _ = reply.send(outcome);
        }
    }

    /// Returns each request's outcome, or `None` for one that should be sent again alone.
    async fn send_batch(&self, batch: BatchTryConsumeRequest) -> Vec<Option<Decided>> {
        let (batch, count) = (&batch, batch.requests.len());
        let pending: Vec<_> = (batch.requests.iter())
            .map(|request| self.leases.pending(&request.lease, &request.claims))
            .collect();
        let attempt = |_| async move {
            self.connection
                .stub()
                .batch_try_consume(batch.clone())
                .await
        };
        let mut call = pin!(self.connection.call(attempt));
        let response = match timeout(SLOW_BATCH, &mut call).await {
            Ok(response) => response,
            Err(_) => {
                self.pause(PAUSE_AFTER_SLOW);
                call.await
            }
        };
        let answers = match response {
            Ok(response) if response.answers.len() == count => (response.answers.into_iter())
                .map(|answer| self.read_answer(answer))
                .collect(),
            Ok(_) => vec![Some(Err(self.malformed())); count],
            Err(error) => vec![self.read_failure(error).map(Err); count],
        };
        (pending.into_iter().zip(answers))
            .map(|(pending, answer)| match answer {
                Some(answer) => Some(settle(pending, answer)),
                None => {
                    pending.dismiss();
                    None
                }
            })
            .collect()
    }

    fn read_answer(&self, answer: BatchAnswer) -> Option<Result<TryConsumeResponse, Error>> {
        let error = match answer.outcome {
            Some(Outcome::Response(response)) => return Some(Ok(response)),
            Some(Outcome::Error(error)) => self.connection.error(status_of(error)),
            None => self.malformed(),
        };
        (error.reason() != Some(Reason::ShuttingDown)).then_some(Err(error))
    }

    /// Returns the error for every call in a batch that failed as a whole, or `None` if it was
    /// refused for being a batch.
    fn read_failure(&self, error: Error) -> Option<Error> {
        match error {
            Error::Other {
                code: Code::Unimplemented | Code::PermissionDenied,
                ..
            } => {
                self.pause(PAUSE_AFTER_UNSUPPORTED);
                None
            }
            Error::Rejected {
                reason: Reason::InvalidRequest | Reason::ServerFull,
                ..
            } => None,
            error => Some(error),
        }
    }

    fn malformed(&self) -> Error {
        let status =
            Status::data_loss("a batch lacks an answer: check that the server is paceline");
        self.connection.error(status)
    }
}

fn settle(pending: PendingLease<'_>, response: Result<TryConsumeResponse, Error>) -> Decided {
    pending.settle(response, |response| response.lease.take())
}
