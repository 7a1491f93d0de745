//! Takes transactions from any thread, and sends the batches that the `router` makes of them.
//!
//! Batches of different hash slots are in flight at the same time, each pipelined on its own node's
//! connection. None waits for another, so a slow or migrating node delays only its own keys.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use futures_util::{FutureExt, StreamExt, future::OptionFuture, stream::FuturesUnordered};
use smallvec::smallvec;
use tokio::{
    runtime::Handle,
    sync::{Mutex, mpsc},
    time::{Instant, sleep_until},
};

use super::{
    batch,
    faults::is_store_failure,
    reply::{self, PendingOutcome},
    router::{Batch, Request, Router},
    script_call::{Ops, RedisOp},
    script_runner::ScriptRunner,
};
use crate::{fault::Fault, store::Outcome};

/// Background work submits this many operations at a time, so that they add about a millisecond to
/// a batch of live calls.
pub const BACKGROUND_OPS: usize = 128;

pub struct Batcher {
    /// The channel needs no bound of its own, because each call or waiter has at most one request
    /// in it, and their numbers are limited.
    sender: mpsc::UnboundedSender<Request>,
    receiver: Mutex<mpsc::UnboundedReceiver<Request>>,
    failures: AtomicU64,
}

impl Batcher {
    pub fn new() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self {
            sender,
            receiver: Mutex::new(receiver),
            failures: AtomicU64::new(0),
        }
    }

    /// Queues a transaction. `runtime` is the runtime on which the outcome will be awaited, or
    /// `None` for the one that polls [`Self::run`].
    pub fn submit(&self, ops: Ops, runtime: Option<Handle>) -> PendingOutcome {
        self.send(ops, runtime, false)
    }

    /// Queues an operation that gives way to all other transactions on its slot.
    pub fn submit_in_background(&self, op: RedisOp) -> PendingOutcome {
        self.send(smallvec![op], None, true)
    }

    /// Returns how many transactions Redis has failed to decide.
    pub fn failures(&self) -> u64 {
        self.failures.load(Relaxed)
    }

    pub async fn run(&self, runner: &ScriptRunner) -> Infallible {
        let mut receiver = self.receiver.lock().await;
        let mut router = Router::new(runner.is_cluster());
        let mut in_flight = FuturesUnordered::new();
        loop {
            // With only one queue, a request cannot be sent before the batch in flight returns.
            // Not waiting for one then saves its sender the cost of waking this thread.
            let can_send = runner.is_cluster() || in_flight.is_empty();
            let timer = OptionFuture::from(router.next_timer().map(sleep_until));
            let mut returned = None;
            tokio::select! {
                Some(batch) = in_flight.next() => returned = Some(batch),
                Some(request) = receiver.recv(), if can_send => router.add(request),
                Some(()) = timer => {}
            }
            let now = Instant::now();
            while let Some((batch, results)) =
                (returned.take()).or_else(|| in_flight.next().now_or_never()?)
            {
                router.complete(batch, results, now);
            }
            self.send_outcomes(&mut router);
            let queued = (0..receiver.len()).map_while(|_| receiver.try_recv().ok());
            queued.for_each(|request| router.add(request));
            for batch in router.take_batches(now) {
                in_flight.push(apply(runner, batch));
            }
        }
    }

    fn send(&self, ops: Ops, runtime: Option<Handle>, is_background: bool) -> PendingOutcome {
        let (reply, pending) = reply::channel(runtime);
        _ = self.sender.send(Request {
            ops,
            reply,
            is_background,
        });
        pending
    }

    fn send_outcomes(&self, router: &mut Router) {
        let outcomes = router.take_outcomes();
        let failures = outcomes
            .iter()
            .filter(|(_, it)| it.as_ref().is_err_and(is_store_failure));
        self.failures.fetch_add(failures.count() as u64, Relaxed);
        reply::send_all(outcomes);
    }
}

async fn apply(runner: &ScriptRunner, batch: Batch) -> (Batch, Vec<Result<Outcome, Fault>>) {
    let results = batch::apply(runner, &batch.transactions()).await;
    (batch, results)
}
