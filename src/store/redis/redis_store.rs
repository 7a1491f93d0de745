//! [`RedisStore`], through which the engine uses Redis.

use std::{borrow::Borrow, convert::Infallible, sync::Arc};

use tokio::{runtime::Handle, sync::watch, time::Instant};

use super::{
    address::Address,
    batcher::{BACKGROUND_OPS, Batcher},
    key_scan::KeyScan,
    names::Names,
    node::Health,
    reply::PendingOutcome,
    retry_queue::RetryQueue,
    script_call::RedisOp,
    script_runner::ScriptRunner,
    topology::Topology,
};
use crate::{
    fault::Fault,
    store::{BucketPage, Change, Holder, Key, Op, Outcome},
};

pub struct RedisStore {
    server: u64,
    topology: Arc<Topology>,
    runner: ScriptRunner,
    batcher: Batcher,
    retries: RetryQueue,
}

impl RedisStore {
    /// Creates a store, which does nothing until [`Self::run`] is polled. `server` is this server's
    /// id, and the times in readings are measured from `epoch`. `max_leases` is a bound for each key.
    pub fn new(
        address: Address,
        prefix: &str,
        server: u64,
        epoch: Instant,
        max_leases: usize,
    ) -> Self {
        let names = Names::new(prefix, address.database());
        let topology = Arc::new(Topology::new(address, names));
        Self {
            runner: ScriptRunner::new(topology.clone(), server, epoch, max_leases),
            server,
            topology,
            batcher: Batcher::new(),
            retries: RetryQueue::default(),
        }
    }

    /// Sends transactions to Redis, and keeps the topology up to date.
    pub async fn run(&self) -> Infallible {
        tokio::select! {
            never = self.batcher.run(&self.runner) => never,
            never = self.topology.keep_current() => never,
        }
    }

    /// Resends what [`Self::retry_if_idempotent`] has queued. Redis notifies only the other servers of
    /// a change, so `on_applied` is passed the keys that have changed.
    pub async fn run_retries(&self, on_applied: impl Fn(&[Key])) -> Infallible {
        (self.retries.run(&self.batcher, || self.is_up(), on_applied)).await
    }

    /// Queues a transaction, which must have at least one operation. Transactions on one key are
    /// applied in the order in which they are submitted, unless the earlier one also has a key on a
    /// node that is slow to answer. Their outcomes may be ready in any order.
    pub fn submit<K: Borrow<Key>>(&self, ops: &[Op<K>]) -> PendingOutcome {
        self.submit_from(None, ops)
    }

    /// Like [`Self::submit`], for an outcome that will be awaited on the current runtime.
    pub fn submit_here(&self, ops: &[Op<&Key>]) -> PendingOutcome {
        self.submit_from(Some(Handle::current()), ops)
    }

    /// Applies a transaction. After an error, it is unknown whether Redis applied it.
    pub async fn apply(&self, ops: &[Op<&Key>]) -> Result<Outcome, Fault> {
        if ops.is_empty() {
            return Ok(Outcome::empty());
        }
        self.submit_here(ops).await
    }

    /// Takes a transaction that Redis has failed to decide, and retries it in the background if
    /// applying it twice is harmless. Of a refund, that is true only of the slots.
    ///
    /// A caller's own release must not be passed, since the caller may use its lease's id again.
    pub fn retry_if_idempotent<K: Borrow<Key>>(&self, ops: &[Op<K>]) {
        let [op] = ops else { return };
        let change = match op.change {
            Change::Release { .. }
            | Change::Adjust(0)
            | Change::ReleaseLease
            | Change::AbandonLease => op.change,
            Change::Refund(_) if op.holder.lease().is_some() => Change::AbandonLease,
            _ => return,
        };
        self.retries.push(RedisOp {
            change,
            ..self.redis_op(op)
        });
    }

    /// Returns up to `page_size` buckets whose keys start with `prefix`, leaving out full ones.
    pub async fn list(
        &self,
        prefix: &str,
        token: &str,
        page_size: usize,
    ) -> Result<BucketPage, Fault> {
        let scan = KeyScan::resume(&self.topology, prefix, token)?;
        let (keys, next_token) = scan.next_page(page_size).await?;
        let read = |key: &Key| {
            let op = Op::without_limits(key, Change::Read, Holder::None);
            self.batcher.submit_in_background(self.redis_op(&op))
        };
        let mut buckets = Vec::new();
        for chunk in keys.chunks(BACKGROUND_OPS) {
            let pending: Vec<_> = chunk.iter().map(read).collect();
            for (outcome, key) in pending.into_iter().zip(chunk) {
                let bucket = outcome.await?.readings.remove(0).state;
                if !bucket.is_unused() {
                    buckets.push((key.as_str().into(), bucket));
                }
            }
        }
        Ok(BucketPage {
            buckets,
            next_token,
        })
    }

    /// Sets the servers whose remote reservations are respected. If `servers` is empty, those of
    /// all servers are. Returns true if the change may have freed reserved tokens.
    pub fn set_live_servers(&self, servers: impl Iterator<Item = u64> + Clone) -> bool {
        self.runner.set_live_servers(servers)
    }

    /// Returns whether a node is known that a `PubSub` could connect to.
    pub fn can_publish(&self) -> bool {
        !self.topology.pubsub_hosts().is_empty()
    }

    pub fn health(&self) -> watch::Receiver<Health> {
        self.topology.health()
    }

    pub fn is_up(&self) -> bool {
        *self.health().borrow() == Health::Up
    }

    /// Returns how many transactions have failed.
    pub fn failures(&self) -> u64 {
        self.batcher.failures()
    }

    pub(super) fn server(&self) -> u64 {
        self.server
    }

    pub(super) fn names(&self) -> &Names {
        self.topology.names()
    }

    pub(super) fn topology(&self) -> &Arc<Topology> {
        &self.topology
    }

    fn submit_from<K: Borrow<Key>>(
        &self,
        runtime: Option<Handle>,
        ops: &[Op<K>],
    ) -> PendingOutcome {
        let ops = ops.iter().map(|op| self.redis_op(op)).collect();
        self.batcher.submit(ops, runtime)
    }

    fn redis_op<K: Borrow<Key>>(&self, op: &Op<K>) -> RedisOp {
        op.with_key(self.names().redis_key(op.key.borrow().as_str()))
    }
}
