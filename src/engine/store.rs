//! One interface to the memory store and the Redis store.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::{sync::watch, time::timeout};

use super::{clock::Clock, remote_store::RemoteStore};
use crate::{
    bucket::Time,
    fault::Fault,
    limit::WallClock,
    limiter::{
        WatchedKeys,
        waiting::{StoreRequest, WaitQueues},
    },
    store::{
        BucketPage, Key, MemoryStore, Op, Outcome,
        redis::{Address, Health, RedisStore},
    },
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// The sweep yields this often, because the timers share its task and must not wait for a large table.
const SWEEP_TIME_SLICE: Duration = Duration::from_micros(200);
/// Startup waits no longer than this for the first connection to Redis.
const MAX_STARTUP_WAIT: Duration = Duration::from_secs(2);

pub enum StoreChoice {
    Memory {
        max_buckets: usize,
        max_leases: usize,
    },
    Redis {
        address: Box<Address>,
        prefix: String,
        /// If this is set, calls are allowed when Redis fails.
        fails_open: bool,
        /// The most leases that callers may hold on one key.
        max_leases: usize,
    },
}

pub struct Store {
    backend: Backend,
    clock: Clock,
}

enum Backend {
    Memory(MemoryStore),
    Redis(Box<RemoteStore>),
}

impl Store {
    pub(super) fn open(
        choice: StoreChoice,
        watched: Arc<WatchedKeys>,
        server: u64,
        (clock, wall_clock): (Clock, Arc<WallClock>),
    ) -> Self {
        let backend = match choice {
            StoreChoice::Memory {
                max_buckets,
                max_leases,
            } => {
                let is_watched = move |hash| watched.contains(hash);
                let store = MemoryStore::new(max_buckets, is_watched).with_max_leases(max_leases);
                Backend::Memory(store.with_wall_clock(wall_clock))
            }
            StoreChoice::Redis {
                address,
                prefix,
                fails_open,
                max_leases,
            } => {
                let epoch = clock.instant(Time::ZERO);
                let redis = RedisStore::new(*address, &prefix, server, epoch, max_leases);
                Backend::Redis(Box::new(RemoteStore::new(redis, fails_open)))
            }
        };
        Self { backend, clock }
    }

    pub fn redis(&self) -> Option<&RedisStore> {
        self.remote().map(RemoteStore::redis)
    }

    /// Returns `None` for the memory store, which is always up.
    pub fn health(&self) -> Option<watch::Receiver<Health>> {
        Some(self.remote()?.redis().health())
    }

    pub fn is_up(&self) -> bool {
        self.remote().is_none_or(|remote| remote.redis().is_up())
    }

    /// Returns true if calls get decisions, either from the store or by failing open.
    pub fn can_decide(&self) -> bool {
        self.is_up() || self.remote().is_some_and(RemoteStore::fails_open)
    }

    /// Waits for the first attempt to connect, so that the first calls don't fail needlessly.
    pub async fn wait_for_first_connect(&self) {
        if let Some(mut health) = self.health() {
            let attempted = health.wait_for(|health| *health != Health::Unknown);
            _ = timeout(MAX_STARTUP_WAIT, attempted).await;
        }
    }

    pub fn failed_transactions(&self) -> u64 {
        self.remote().map_or(0, |remote| remote.redis().failures())
    }

    /// Returns the number of calls that were allowed because the store had failed.
    pub fn failed_open_calls(&self) -> u64 {
        self.remote().map_or(0, RemoteStore::failed_open_calls)
    }

    /// Returns `None` for Redis, where counting would be expensive.
    pub fn bucket_count(&self) -> Option<usize> {
        self.memory().map(MemoryStore::len)
    }

    /// Returns the number of callers' leases, each counted once for each key, or `None` for Redis.
    pub fn lease_count(&self) -> Option<usize> {
        self.memory().map(MemoryStore::leases)
    }

    /// Returns how many buckets count under a pattern that has a `max_buckets`, or `None` for Redis.
    pub fn bucket_count_of(&self, pattern: &str) -> Option<usize> {
        Some(self.memory()?.len_of(pattern))
    }

    pub async fn list_buckets(
        self: &Arc<Self>,
        prefix: String,
        token: String,
        max: usize,
    ) -> Result<BucketPage, Fault> {
        if let Some(remote) = self.remote() {
            return remote.redis().list(&prefix, &token, max).await;
        }
        let store = self.clone();
        let list = move || {
            Some(
                store
                    .memory()?
                    .list(&prefix, &token, max, store.clock.now()),
            )
        };
        let listed = tokio::task::spawn_blocking(list).await;
        listed.ok().flatten().ok_or_else(Fault::shutting_down)
    }

    pub(super) fn memory(&self) -> Option<&MemoryStore> {
        match &self.backend {
            Backend::Memory(store) => Some(store),
            Backend::Redis(_) => None,
        }
    }

    pub(super) fn remote(&self) -> Option<&RemoteStore> {
        match &self.backend {
            Backend::Memory(_) => None,
            Backend::Redis(remote) => Some(remote),
        }
    }

    /// Applies a call's transaction.
    pub(super) async fn apply(&self, ops: &[Op<&Key>]) -> Result<Outcome, Fault> {
        match &self.backend {
            Backend::Memory(store) => store.apply(ops, self.clock.now()),
            // The future is boxed, so that calls on the memory store don't pay for its size.
            Backend::Redis(remote) => Box::pin(remote.redis().apply(ops)).await,
        }
    }

    /// Applies a request from the wait queues. The memory store completes it at once, and Redis later.
    pub(super) fn submit(&self, request: StoreRequest, queues: &mut WaitQueues, now: Time) {
        let outcome = match &self.backend {
            Backend::Memory(store) => store.apply(request.ops(), now),
            Backend::Redis(_) if request.ops().is_empty() => Ok(Outcome::empty()),
            Backend::Redis(remote) => return remote.submit(request),
        };
        queues.complete(request, outcome, now);
    }

    /// Removes full buckets from memory, or drives the connections to Redis.
    pub(super) async fn run(&self) -> Infallible {
        match &self.backend {
            Backend::Memory(store) => self.sweep(store).await,
            Backend::Redis(remote) => remote.run().await,
        }
    }

    async fn sweep(&self, store: &MemoryStore) -> Infallible {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let mut last_yield = self.clock.now();
            for sweep in store.sweeps() {
                let now = self.clock.now();
                sweep(now);
                if now.since(last_yield) > SWEEP_TIME_SLICE {
                    tokio::task::yield_now().await;
                    last_yield = self.clock.now();
                }
            }
        }
    }
}
