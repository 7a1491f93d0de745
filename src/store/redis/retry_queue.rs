//! Resends failed operations that are safe to apply twice, until Redis has applied them.
//!
//! No caller waits for these operations. Without the retries, a waiter that left during an outage
//! would keep its remote reservation until that expired, an attempt that ended during one would keep
//! its slots, and a job that started during one would run under its bucket's old limit.

use std::{convert::Infallible, time::Duration};

use parking_lot::Mutex;

use super::{
    batcher::{BACKGROUND_OPS, Batcher},
    faults::is_store_failure,
    script_call::RedisOp,
};
use crate::store::Key;

const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// The queue needs a bound because jobs and waiters keep adding to it throughout an outage.
const MAX_QUEUED: usize = 100_000;

#[derive(Default)]
pub struct RetryQueue {
    ops: Mutex<Vec<RedisOp>>,
}

impl RetryQueue {
    /// Queues an operation for a retry, or drops it if the queue is full.
    pub fn push(&self, op: RedisOp) {
        let mut ops = self.ops.lock();
        if ops.len() < MAX_QUEUED {
            ops.push(op);
        }
    }

    /// Resends the queued operations at intervals, whenever `is_store_up` returns true. `on_applied` is
    /// passed the keys of those that Redis has applied, a few at a time.
    pub async fn run(
        &self,
        batcher: &Batcher,
        is_store_up: impl Fn() -> bool,
        on_applied: impl Fn(&[Key]),
    ) -> Infallible {
        loop {
            tokio::time::sleep(RETRY_INTERVAL).await;
            if !is_store_up() {
                continue;
            }
            let ops = std::mem::take(&mut *self.ops.lock());
            for chunk in ops.chunks(BACKGROUND_OPS) {
                let submit = |op: &RedisOp| batcher.submit_in_background(op.clone());
                let pending: Vec<_> = chunk.iter().map(submit).collect();
                let mut applied = Vec::new();
                for (outcome, op) in pending.into_iter().zip(chunk) {
                    match outcome.await {
                        Ok(_) => applied.push(Key::new(op.key.bucket().into())),
                        Err(fault) if is_store_failure(&fault) => self.push(op.clone()),
                        Err(_) => {}
                    }
                }
                on_applied(&applied);
            }
        }
    }
}
