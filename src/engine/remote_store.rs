//! The Redis store as the engine uses it: with requests in flight, and with the option to fail open.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, stream};
use tokio::sync::{Mutex, mpsc};

use crate::{
    fault::Fault,
    limiter::waiting::StoreRequest,
    store::{
        Outcome,
        redis::{PendingOutcome, RedisStore, is_store_failure},
    },
};

const FAIL_OPEN_LOG_INTERVAL: Duration = Duration::from_secs(1);
/// The scheduler's lock is held while this many outcomes are handled, for under a millisecond.
const MAX_OUTCOMES_AT_ONCE: usize = 256;

pub struct RemoteStore {
    redis: RedisStore,
    fails_open: bool,
    failed_open_calls: AtomicU64,
    /// The wait queues' requests that are in flight. Each waiter has only a few, so they are bounded.
    sent: mpsc::UnboundedSender<(StoreRequest, PendingOutcome)>,
    in_flight: Mutex<mpsc::UnboundedReceiver<(StoreRequest, PendingOutcome)>>,
}

impl RemoteStore {
    pub fn new(redis: RedisStore, fails_open: bool) -> Self {
        let (sent, in_flight) = mpsc::unbounded_channel();
        Self {
            redis,
            fails_open,
            failed_open_calls: AtomicU64::new(0),
            sent,
            in_flight: Mutex::new(in_flight),
        }
    }

    pub fn redis(&self) -> &RedisStore {
        &self.redis
    }

    pub fn fails_open(&self) -> bool {
        self.fails_open
    }

    /// Returns true, and counts the call, if a call that got this fault from the store should be allowed.
    pub fn try_fail_open(&self, fault: &Fault) -> bool {
        let is_allowed = self.fails_open && is_store_failure(fault);
        (self.failed_open_calls).fetch_add(u64::from(is_allowed), Relaxed);
        is_allowed
    }

    pub fn failed_open_calls(&self) -> u64 {
        self.failed_open_calls.load(Relaxed)
    }

    pub fn submit(&self, request: StoreRequest) {
        let pending = self.redis.submit(request.ops());
        _ = self.sent.send((request, pending));
    }

    pub async fn run(&self) -> Infallible {
        tokio::select! {
            never = self.redis.run() => never,
            never = self.log_failed_open_calls() => never,
        }
    }

    /// Passes the outcomes of submitted requests to `handle` as they arrive, so that a slow Redis node
    /// delays only its own. Outcomes that are ready together are passed together, in order.
    pub async fn for_each_outcome_batch(
        &self,
        mut handle: impl FnMut(Vec<(StoreRequest, Result<Outcome, Fault>)>),
    ) -> Infallible {
        let mut sent = self.in_flight.lock().await;
        let mut batches = stream::poll_fn(|cx| sent.poll_recv(cx))
            .map(|(request, pending)| pending.map(|outcome| (request, outcome)))
            .buffer_unordered(usize::MAX)
            .ready_chunks(MAX_OUTCOMES_AT_ONCE);
        loop {
            let mut outcomes = batches.next().await.expect("the store owns the sender");
            outcomes.sort_unstable_by_key(|(request, _)| request.sequence());
            for (request, outcome) in &outcomes {
                if outcome.as_ref().is_err_and(is_store_failure) {
                    self.redis.retry_if_idempotent(request.ops());
                }
            }
            handle(outcomes);
        }
    }

    async fn log_failed_open_calls(&self) -> Infallible {
        let mut logged = 0;
        loop {
            tokio::time::sleep(FAIL_OPEN_LOG_INTERVAL).await;
            let calls = self.failed_open_calls() - logged;
            if calls > 0 {
                tracing::warn!(calls, "allowed calls without a limit, as the store failed");
                logged += calls;
            }
        }
    }
}
