//! What the tasks of this server's stored jobs share, and how calls reach them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use hashbrown::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, SemaphorePermit};
use tokio_util::task::{TaskTracker, task_tracker::TaskTrackerToken};

use super::{item_memory::ItemMemory, lease::ServerLease};
use crate::{
    dispatch::JobId,
    engine::{Engine, JobInput},
    proto,
    server::{
        access::Access,
        stored_jobs::{
            format::Activity,
            job::{Job, describe_damaged},
            store::Store,
        },
    },
    store::jobs::JobRow,
    wire::duration,
};

pub struct Runners {
    store: Arc<Store>,
    engine: Arc<Engine>,
    access: Arc<Access>,
    lease: ServerLease,
    item_memory: ItemMemory,
    /// There is at most one task for each job id.
    tasks: Mutex<HashMap<String, TaskState>>,
    tracker: TaskTracker,
    /// There is a permit for each further job that may run.
    capacity: Semaphore,
    poll_requested: Notify,
    saved_results: AtomicU64,
}

struct TaskState {
    changed: Arc<Notify>,
    /// The job in the dispatcher, while the task runs it.
    input: Option<JobInput>,
    saved: Saved,
}

/// A running job's figures as of its last write. The dispatcher knows only those of the current run.
#[derive(Clone, Copy, Default)]
struct Saved {
    created_at: Duration,
    received: u64,
    is_input_complete: bool,
    succeeded: u64,
    failed: u64,
    retries: u64,
}

/// A task's entry among the runners, which is removed when this is dropped.
pub struct Registration {
    runners: Arc<Runners>,
    id: String,
    changed: Arc<Notify>,
    _tracked: TaskTrackerToken,
}

impl Runners {
    pub fn new(
        store: Arc<Store>,
        engine: Arc<Engine>,
        access: Arc<Access>,
        max_running: usize,
        max_total_bytes: usize,
    ) -> Self {
        let max_running = max_running.min(Semaphore::MAX_PERMITS);
        Self {
            item_memory: ItemMemory::new(max_total_bytes),
            lease: ServerLease::new(store.lease()),
            store,
            engine,
            access,
            tasks: Mutex::default(),
            tracker: TaskTracker::new(),
            capacity: Semaphore::new(max_running),
            poll_requested: Notify::new(),
            saved_results: AtomicU64::new(0),
        }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Makes this server look at a job that a call has changed.
    pub fn notify(&self, id: &str) {
        if !self.notify_task(id) {
            self.poll_requested.notify_one();
        }
    }

    pub fn describe(&self, job: &Job) -> proto::StoredJob {
        let input = (self.tasks.lock().get(&job.key.id)).and_then(|task| task.input.clone());
        let status = input.filter(|_| job.stored.runs_here == Some(true));
        let progress = status
            .and_then(|input| input.status())
            .map(|it| it.progress);
        // A job that is new or queued can already say whether its handler has a worker.
        let is_unstarted =
            job.stored.runs_here.is_none() || progress.as_ref().is_some_and(|it| it.received == 0);
        let live = match is_unstarted && job.has_work(self.store.now()) {
            true => Some(self.engine.progress_of_new_job(&job.spec.handler)),
            false => progress,
        };
        let live = live.as_ref().map(activity);
        job.describe(self.store.now(), self.store.retention(), live)
    }

    /// Describes one of many jobs, even a damaged one.
    pub fn describe_listed(&self, row: JobRow) -> proto::StoredJob {
        let damaged = describe_damaged(&row.key);
        let mut job = Job::decode(row).map_or(damaged, |job| self.describe(&job));
        // A thousand lists of handlers could take a response beyond 4 MiB.
        if let Some(progress) = &mut job.progress {
            progress.other_handlers.clear();
        }
        job
    }

    /// Gives an entry of the dispatcher's list its stored job's figures. A MapJobs call is left as it
    /// is, even if a stored job has its id.
    pub fn complete_entry(&self, id: JobId, entry: &mut proto::JobInfo) {
        let Some(progress) = &mut entry.progress else {
            return;
        };
        let saved = (self.tasks.lock().get(&progress.job_id))
            .filter(|task| task.input.as_ref().map(JobInput::id) == Some(id))
            .map(|task| task.saved);
        let Some(saved) = saved else { return };
        progress.received = saved.received;
        progress.input_complete = saved.is_input_complete;
        progress.succeeded = saved.succeeded;
        progress.failed = saved.failed;
        progress.retries = saved.retries;
        let age = self.store.now().saturating_sub(saved.created_at);
        entry.age = Some(duration::encode(age));
        entry.stored = true;
    }

    pub async fn drained(&self) {
        self.tracker.close();
        self.tracker.wait().await;
    }

    pub fn saved_results(&self) -> u64 {
        self.saved_results.load(Relaxed)
    }

    pub(super) fn count_saved_results(&self, count: u64) {
        self.saved_results.fetch_add(count, Relaxed);
    }

    pub(super) fn engine(&self) -> &Engine {
        &self.engine
    }

    pub(super) fn access(&self) -> &Access {
        &self.access
    }

    pub(super) fn lease(&self) -> &ServerLease {
        &self.lease
    }

    pub(super) fn item_memory(&self) -> &ItemMemory {
        &self.item_memory
    }

    pub(super) fn free_capacity(&self) -> usize {
        self.capacity.available_permits()
    }

    pub(super) fn reserve_capacity(&self) -> Option<SemaphorePermit<'_>> {
        self.capacity.try_acquire().ok()
    }

    pub(super) async fn poll_requested(&self) {
        self.poll_requested.notified().await;
    }

    /// Returns false if the job has no task.
    pub(super) fn notify_task(&self, id: &str) -> bool {
        let tasks = self.tasks.lock();
        tasks
            .get(id)
            .map(|task| task.changed.notify_one())
            .is_some()
    }

    pub(super) fn notify_all_tasks(&self) {
        (self.tasks.lock().values()).for_each(|task| task.changed.notify_one());
    }

    /// Returns `None` if the job has a task already.
    pub(super) fn register(self: &Arc<Self>, id: String) -> Option<Registration> {
        let changed = Arc::new(Notify::new());
        let state = TaskState {
            changed: changed.clone(),
            input: None,
            saved: Saved::default(),
        };
        self.tasks.lock().try_insert(id.clone(), state).ok()?;
        Some(Registration {
            runners: self.clone(),
            id,
            changed,
            _tracked: self.tracker.token(),
        })
    }
}

impl Registration {
    pub fn runners(&self) -> &Runners {
        &self.runners
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    /// Waits until the job may have changed in the store.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    pub fn set_input(&self, input: Option<JobInput>) {
        if let Some(task) = self.runners.tasks.lock().get_mut(&self.id) {
            task.input = input;
        }
    }

    pub fn set_saved(&self, job: &Job) {
        if let Some(task) = self.runners.tasks.lock().get_mut(&self.id) {
            task.saved = Saved {
                created_at: Duration::from_micros(job.key.number),
                received: job.input.received,
                is_input_complete: job.input.is_complete,
                succeeded: job.progress.succeeded,
                failed: job.progress.failed,
                retries: job.progress.retries,
            };
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.runners.tasks.lock().remove(&self.id);
    }
}

pub(super) fn activity(progress: &proto::Progress) -> Activity {
    Activity {
        running: progress.running,
        waiting_for: progress.waiting_for,
        other_handlers: progress.other_handlers.clone(),
    }
}
