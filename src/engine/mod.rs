//! Runs the wait queues and the dispatcher with a clock and a store, for any number of threads.
//!
//! A call on keys that have no wait queue goes straight to the store. Everything else goes through
//! the scheduler, which is behind one lock.
//!
//! `remote_store.rs`, `refund_guard.rs` and `relay_task.rs` matter only when the store is Redis.

mod clock;
mod clock_steps;
#[cfg(test)]
mod clock_tests;
mod fast_path;
mod job_handle;
mod lease_calls;
mod limiter;
mod locked_scheduler;
mod overview;
#[cfg(test)]
mod race_tests;
mod random_ids;
mod refund_guard;
mod relay_task;
mod remote_store;
mod snapshots;
mod stalled_workers;
mod store;
mod success_counts;
#[cfg(test)]
mod tests;
mod worker_handle;

use std::{
    convert::Infallible,
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use clock::Clock;
pub use fast_path::FastPath;
use futures_util::FutureExt;
pub use job_handle::{JobHandle, JobInput};
use limiter::Limiter;
use locked_scheduler::LockedScheduler;
use overview::Overview;
pub use random_ids::new_id;
use relay_task::RelayTask;
pub use snapshots::Snapshots;
use store::Store;
pub use store::StoreChoice;
use success_counts::SuccessCounts;
pub use worker_handle::{WorkerHandle, WorkerInput};

use crate::{
    bucket::{MAX_DURATION, Time},
    dispatch::{Bounds, JobSpec, Registration, Scheduler},
    fault::Fault,
    limit::{Moment, WallClock},
    limiter::{
        Activity, Policy, WatchedKeys,
        waiting::{QueueTable, WaitQueues},
    },
    proto::Progress,
};

pub struct Engine {
    /// This is random, so that it is new at every start.
    id: u64,
    clock: Clock,
    wall_clock: Arc<WallClock>,
    store: Arc<Store>,
    scheduler: Arc<LockedScheduler>,
    limiter: Limiter,
    relay: RelayTask,
    max_pause: Duration,
    is_draining: AtomicBool,
    reloads: SuccessCounts,
    saves: SuccessCounts,
}

impl Engine {
    pub fn new(
        store: StoreChoice,
        max_waiters: usize,
        max_pause: Duration,
        bounds: Bounds,
        wall_clock: WallClock,
    ) -> Self {
        let wall_clock = Arc::new(wall_clock);
        let (id, clock) = (random_ids::random_id(), Clock::start());
        let policy = Arc::new(Policy::default());
        let watched = Arc::new(WatchedKeys::default());
        let activity = Arc::new(Activity::default());
        let store = Arc::new(Store::open(
            store,
            watched.clone(),
            id,
            (clock, wall_clock.clone()),
        ));
        let table = QueueTable::new(policy.clone(), watched.clone(), activity.clone())
            .with_wall_clock(wall_clock.clone());
        let queues = WaitQueues::new(table, max_waiters, store.remote().is_some());
        let scheduler = Scheduler::new(queues, bounds, fastrand::u64(..));
        let scheduler = Arc::new(LockedScheduler::new(scheduler, store.clone(), clock));
        Self {
            id,
            clock,
            wall_clock,
            limiter: Limiter::new(
                policy,
                watched,
                activity,
                scheduler.clone(),
                store.clone(),
                clock,
            ),
            relay: RelayTask::new(id, scheduler.clone()),
            store,
            scheduler,
            max_pause: max_pause.min(MAX_DURATION),
            is_draining: AtomicBool::new(false),
            reloads: SuccessCounts::default(),
            saves: SuccessCounts::default(),
        }
    }

    /// Fires timers and maintains the store. No waiter is ever served unless this is polled.
    pub async fn run(&self) -> Infallible {
        let replicate = async {
            let Some(remote) = self.store.remote() else {
                return pending().await;
            };
            tokio::select! {
                never = self.scheduler.complete_requests(remote) => never,
                never = remote.redis().run_retries(|keys| self.scheduler.invalidate(keys)) => never,
                never = self.relay.run(remote.redis()) => never,
                // The peers must give up on this server's workers, even if nobody stops the server.
                never = self.scheduler.failed().then(|_| self.leave_peers()).then(|()| pending()) => never,
            }
        };
        tokio::select! {
            never = self.scheduler.fire_timers() => never,
            never = self.store.run() => never,
            never = self.limiter.record_history() => never,
            never = stalled_workers::warn_about_stalled_workers(self.overview()) => never,
            never = clock_steps::watch(self.clock, &self.wall_clock, &self.scheduler) => never,
            never = replicate => never,
        }
    }

    /// Returns the name by which logs and other replicas know this server.
    pub fn id(&self) -> String {
        random_ids::server_name(self.id)
    }

    pub fn uptime(&self) -> Duration {
        self.clock.now().since(Time::ZERO)
    }

    pub fn now(&self) -> Moment {
        let time = self.clock.now();
        let wall = self.wall_clock.read(time);
        Moment { time, wall }
    }

    pub fn limiter(&self) -> &Limiter {
        &self.limiter
    }

    /// Returns `None` if the store is remote.
    pub fn fast_path(&self) -> Option<FastPath<'_>> {
        let store = self.store.memory()?;
        Some(FastPath::new(&self.limiter, store, self.clock.now()))
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn overview(&self) -> Overview<'_> {
        Overview::new(&self.scheduler, self.limiter.activity())
    }

    /// Returns `None` unless the buckets are in this process's memory.
    pub fn snapshots(&self) -> Option<Snapshots<'_>> {
        let store = self.store.memory()?;
        Some(Snapshots::new(
            store,
            &self.limiter,
            &self.saves,
            self.clock,
        ))
    }

    /// Returns the counts of configuration reloads.
    pub fn reloads(&self) -> &SuccessCounts {
        &self.reloads
    }

    pub fn open_job(&self, spec: JobSpec) -> Result<JobHandle, Fault> {
        JobHandle::open(self.scheduler.clone(), spec)
    }

    /// Returns what a job for this handler would wait for.
    pub fn progress_of_new_job(&self, handler: &str) -> Progress {
        (self.scheduler).with(|scheduler, _| scheduler.progress_of_new_job(handler))
    }

    /// Aborts the MapJobs call with this id, for an operator.
    pub fn cancel_job(&self, id: &str) -> Result<(), Fault> {
        self.scheduler.with(|scheduler, _| scheduler.cancel_job(id))
    }

    pub fn register(&self, registration: Registration) -> Result<WorkerHandle, Fault> {
        WorkerHandle::register(self.scheduler.clone(), registration, self.max_pause)
    }

    /// Fails once shutdown has begun, which is when the server wants no new streams or traffic.
    pub fn check_open(&self) -> Result<(), Fault> {
        match self.is_draining.load(Relaxed) {
            true => Err(Fault::shutting_down()),
            false => self.limiter.check_running(),
        }
    }

    /// Waits until a panic has stopped the engine, and returns an error that describes it.
    pub async fn failed(&self) -> std::io::Error {
        let cause = self.scheduler.failed().await;
        std::io::Error::other(format!(
            "the server stopped after an internal error ({cause}): restart it, and report this as a bug"
        ))
    }

    #[cfg(test)]
    pub fn panic_in_scheduler(&self, message: &str) {
        self.scheduler.with(|_, _| panic!("{message}"))
    }

    /// Fails the calls that wait or would have to, and lets running attempts finish. Calls that can be
    /// decided at once still are.
    pub fn begin_shutdown(&self) {
        self.is_draining.store(true, Relaxed);
        self.scheduler
            .with(|scheduler, _| scheduler.begin_shutdown());
    }

    /// Ends the jobs and worker streams that are left.
    pub fn finish_shutdown(&self) {
        self.scheduler
            .with(|scheduler, _| scheduler.finish_shutdown());
    }

    /// Tells the other servers that this one has stopped, so that they need not wait to detect it.
    pub async fn leave_peers(&self) {
        if (self.store.remote()).is_some_and(|remote| remote.redis().can_publish()) {
            self.relay.stop().await;
        }
    }
}
