//! The entry point to the dispatcher and the wait queues, and the order in which they do their work.

use std::{
    sync::Arc,
    task::{Poll, Waker},
    time::Duration,
};

use super::{
    budget::Budget,
    ids::{JobId, WorkerId},
    job::{Allowance, ClaimsCheck, Interest, Job, JobStatus, ResultBatch, progress_of_new_job},
    jobs::Jobs,
    lost_workers::LostWorkers,
    peers::Peers,
    pool::{Pool, SlotRecipient, WorkerCommands},
    resources::Resources,
    spec::{JobSpec, ReceivedItem, Registration},
    stats::{Totals, WorkerLoad},
    worker_events::WorkerEvents,
};
use crate::{
    bucket::Time,
    fault::{Fault, Quoted, Reason},
    limit::KeyState,
    limiter::{
        Readings,
        waiting::{Event, QueueTable, StoreRequest, WaitQueues, WaiterId},
    },
    proto::{JobInfo, Progress},
};

/// One run does this many steps at most, which takes a few milliseconds and is enough for an ordinary
/// message of items. While the scheduler is behind, runs are shorter, because every call does one.
const MAX_STEPS: usize = 2048;

#[derive(Debug, Clone, Copy, Default)]
pub struct Bounds {
    pub jobs: usize,
    pub workers: usize,
    pub job_bytes: usize,
    pub total_bytes: usize,
}

/// [`Self::run_until_idle`] must be called after every change, and when a timer is due.
pub struct Scheduler {
    jobs: Jobs,
    resources: Resources,
    peers: Peers,
    lost_workers: LostWorkers,
    bounds: Bounds,
    max_steps: usize,
    is_behind: bool,
    finished_calls: Vec<(WaiterId, Result<Readings, Fault>)>,
}

impl Scheduler {
    /// `seed` determines the jitter of all retries.
    pub fn new(queues: WaitQueues, bounds: Bounds, seed: u64) -> Self {
        Self {
            jobs: Jobs::new(seed),
            resources: Resources {
                now: Time::ZERO,
                queues,
                pool: Pool::default(),
                budget: Budget::new(bounds.job_bytes, bounds.total_bytes),
            },
            peers: Peers::default(),
            lost_workers: LostWorkers::default(),
            bounds,
            max_steps: MAX_STEPS,
            is_behind: false,
            finished_calls: Vec::new(),
        }
    }

    /// Returns a scheduler that has shut down.
    pub fn stopped() -> Self {
        let table = QueueTable::new(Arc::default(), Arc::default(), Arc::default());
        let mut stopped = Self::new(WaitQueues::new(table, 0, false), Bounds::default(), 0);
        stopped.begin_shutdown();
        stopped
    }

    /// Does the work that is due at `now`, which is also the time of the calls that follow.
    ///
    /// It stops early if there is a lot to do, so that the scheduler's lock is never held for long.
    /// [`Self::is_behind`] then returns true, and [`Self::next_timer`] a time that is already due.
    ///
    /// `send` is passed each request for the store. It must see to it that
    /// [`WaitQueues::complete`] is called with the outcome, either at once or later.
    pub fn run_until_idle(
        &mut self,
        now: Time,
        mut send: impl FnMut(StoreRequest, &mut WaitQueues),
    ) {
        self.resources.now = now;
        let mut steps_left = match self.is_behind {
            true => self.max_steps.div_ceil(8),
            false => self.max_steps,
        };
        self.is_behind = loop {
            while let Some(request) = self.resources.queues.next_request() {
                send(request, &mut self.resources.queues);
            }
            if steps_left == 0 {
                break true;
            }
            steps_left -= 1;
            if !self.step() {
                break false;
            }
        };
        self.peers.flush(&mut self.resources.pool);
    }

    /// Returns true if the last run stopped with work left.
    pub fn is_behind(&self) -> bool {
        self.is_behind
    }

    /// Lowers the bound on one run's work, so that tests reach it with few waiters and items.
    #[cfg(test)]
    pub fn set_max_steps(&mut self, max_steps: usize) {
        self.max_steps = max_steps;
    }

    /// Returns the time by which [`Self::run_until_idle`] must be called again.
    pub fn next_timer(&self) -> Time {
        let Resources {
            queues, pool, now, ..
        } = &self.resources;
        if self.is_behind {
            return *now;
        }
        let dispatcher = pool.next_deadline().min(self.jobs.next_timer());
        dispatcher
            .min(self.peers.next_timer())
            .min(queues.next_timer())
    }

    /// Returns the `Acquire` calls that have left the wait queues, with their outcomes.
    pub fn take_finished_calls(&mut self) -> Vec<(WaiterId, Result<Readings, Fault>)> {
        std::mem::take(&mut self.finished_calls)
    }

    /// Returns the wakers of the streams that can make progress. Wake them with no lock held.
    pub fn take_wakers(&mut self) -> Vec<Waker> {
        let mut wakers = self.jobs.take_wakers();
        wakers.extend(self.resources.pool.drain_wakers());
        wakers
    }

    pub fn queues(&mut self) -> &mut WaitQueues {
        &mut self.resources.queues
    }

    pub fn workers(&mut self) -> WorkerEvents<'_> {
        WorkerEvents::new(
            &mut self.jobs,
            &mut self.resources,
            &mut self.peers,
            &mut self.lost_workers,
        )
    }

    pub fn peers(&mut self) -> &mut Peers {
        &mut self.peers
    }

    pub fn open_job(&mut self, spec: Arc<JobSpec>) -> Result<JobId, Fault> {
        let max = if spec.is_stored {
            usize::MAX
        } else {
            self.bounds.jobs
        };
        self.check_bound(self.jobs.calls(), max, "jobs")?;
        self.jobs.open(spec, &mut self.resources)
    }

    pub fn push_items(&mut self, id: JobId, items: Vec<ReceivedItem>) {
        self.update_job(id, |job, it| job.push_items(items, &mut it.budget));
    }

    pub fn push_indexed(&mut self, id: JobId, items: Vec<(u64, ReceivedItem)>) {
        self.update_job(id, |job, it| job.push_indexed(items, &mut it.budget));
    }

    pub fn set_own_limit(&mut self, id: JobId, state: KeyState) {
        self.update_job(id, |job, it| job.set_own_limit(state, it));
    }

    pub fn pause_job(&mut self, id: JobId, span: Duration) {
        self.update_job(id, |job, it| job.pause(span, it.queues.table(), it.now));
    }

    /// Returns what a job for this public handler would report before it has asked for a slot.
    pub fn progress_of_new_job(&self, handler: &str) -> Progress {
        progress_of_new_job(handler, &self.resources.pool)
    }

    pub fn set_allowance(&mut self, id: JobId, allowance: Allowance) {
        self.update_job(id, |job, _| job.set_allowance(allowance));
    }

    pub fn job_status(&mut self, id: JobId) -> Option<JobStatus> {
        self.update_job(id, |job, it| job.status(it))
    }

    pub fn poll_change(&mut self, id: JobId, interest: Interest, waker: &Waker) -> Poll<()> {
        self.update_job(id, |job, it| job.poll_change(interest, waker, &it.pool))
            .unwrap_or(Poll::Pending)
    }

    pub fn end_input(&mut self, id: JobId) {
        self.update_job(id, |job, _| job.end_input());
    }

    /// Reports the bytes that all jobs hold on this channel, from now on.
    pub fn report_total_bytes(&mut self, reports: &tokio::sync::watch::Sender<usize>) {
        self.resources.budget.report_to(reports);
    }

    /// Returns `Ready` once the job's next message should be read.
    pub fn poll_room(&mut self, id: JobId, waker: &Waker) -> Poll<()> {
        self.update_job(id, |job, it| job.poll_room(waker, &mut it.budget))
            .unwrap_or(Poll::Pending)
    }

    pub fn lacks_workers(&mut self, id: JobId) -> bool {
        self.update_job(id, |job, it| job.lacks_workers(&it.pool)) == Some(true)
    }

    /// Returns the next message for the job's caller. With `with_progress`, it is always ready.
    pub fn poll_results(
        &mut self,
        id: JobId,
        with_progress: bool,
        waker: &Waker,
    ) -> Poll<ResultBatch> {
        self.update_job(id, |job, it| job.poll_results(with_progress, waker, it))
            .unwrap_or(Poll::Pending)
    }

    /// Fails each of a job's unfinished items whose keys `check` rejects.
    pub fn revoke_items(&mut self, id: JobId, check: ClaimsCheck) {
        self.update_job(id, |job, _| job.revoke_items(check));
    }

    /// Ends a job early. Its caller can still read its results.
    pub fn abort_job(&mut self, id: JobId, reason: Fault) {
        self.update_job(id, |job, _| job.abort(reason));
    }

    /// Aborts a job for an operator, who names it by the id that its caller sees.
    pub fn cancel_job(&mut self, public_id: &str) -> Result<(), Fault> {
        let id = self.jobs.find(public_id).ok_or_else(|| {
            let message = format!(
                "this server has no job {}: it has ended, or its caller is connected to another replica",
                Quoted(public_id)
            );
            Fault::new(Reason::NoSuchJob, message)
        })?;
        let message = "an operator cancelled the job: ask why before you run it again";
        self.abort_job(id, Fault::new(Reason::JobCancelled, message));
        Ok(())
    }

    /// Removes a job whose call has ended, and returns its final progress.
    pub fn close_job(&mut self, id: JobId) -> Option<Progress> {
        self.jobs.close(id, &mut self.resources)
    }

    pub fn add_worker(&mut self, registration: Arc<Registration>) -> Result<WorkerId, Fault> {
        let workers = self.resources.pool.local_workers();
        self.check_bound(workers, self.bounds.workers, "workers")?;
        let id = self.resources.pool.add_worker(registration.clone(), false);
        self.peers.on_worker_added(id, &registration);
        Ok(id)
    }

    /// Returns the next message for a worker.
    pub fn poll_commands(&mut self, id: WorkerId, waker: &Waker) -> Poll<WorkerCommands> {
        self.resources.pool.poll_commands(id, waker)
    }

    /// While the other servers are unreachable, no slot is lent to them, and no job fails for lack
    /// of a worker, since they may have one.
    pub fn set_peers_reachable(&mut self, is_reachable: bool) {
        if self.resources.pool.set_peers_reachable(is_reachable) {
            (self.peers).set_reachable(is_reachable, &mut self.resources.pool);
            self.jobs.review_all();
        }
    }

    /// Fails all waiting calls and starts no more attempts. Each job ends when its last attempt does.
    pub fn begin_shutdown(&mut self) {
        self.resources.queues.close();
        self.resources.pool.announce_closing();
        for id in self.resources.pool.worker_ids() {
            self.workers().drain(id);
        }
        self.jobs.review_all();
    }

    /// Ends all jobs and worker streams, without waiting for the attempts that are still running.
    pub fn finish_shutdown(&mut self) {
        for id in self.jobs.ids() {
            self.abort_job(id, Fault::shutting_down());
        }
        // The cancellations must be queued before the workers' last messages are.
        while self.jobs.review_next(&mut self.resources) {}
        for id in self.resources.pool.worker_ids() {
            self.workers().disconnect(id, Err(Fault::shutting_down()));
        }
    }

    /// Returns the totals, except for those that are sums over the workers.
    pub fn totals(&self) -> Totals {
        Totals {
            waiters: self.resources.queues.waiting_calls(),
            jobs: self.jobs.len(),
            held_bytes: self.resources.budget.used(),
            attempts: self.resources.pool.outcomes(),
            ..Totals::default()
        }
    }

    /// Returns the first `max` jobs that were opened after the job `after`.
    pub fn list_jobs(&mut self, after: JobId, max: usize) -> Vec<(JobId, JobInfo)> {
        self.jobs.list(after, max, &mut self.resources)
    }

    /// Returns the first `max` local workers that registered after the worker `after`.
    pub fn list_workers(&self, after: WorkerId, max: usize) -> Vec<(WorkerId, WorkerLoad)> {
        let Resources { pool, now, .. } = &self.resources;
        pool.local_loads(after, *now).take(max).collect()
    }

    fn update_job<T>(
        &mut self,
        id: JobId,
        change: impl FnOnce(&mut Job, &mut Resources) -> T,
    ) -> Option<T> {
        self.jobs.update(id, &mut self.resources, change)
    }

    fn check_bound(&self, count: usize, max: usize, what: &str) -> Result<(), Fault> {
        if self.resources.pool.is_closing() {
            return Err(Fault::shutting_down());
        }
        if count >= max {
            let message = format!(
                "the server has {max} {what} already: try again later, or raise --max-{what}"
            );
            return Err(Fault::new(Reason::ServerFull, message));
        }
        Ok(())
    }

    /// Does a small amount of work. Returns false if there was nothing to do.
    fn step(&mut self) -> bool {
        // A lane whose tokens are ready starts before its queue is examined again. Otherwise one
        // token would make every lane in that queue ready.
        const IN_ORDER: [fn(&mut Scheduler) -> bool; 7] = [
            |it| it.workers().clean_up_next(),
            Scheduler::review_next_job,
            |it| it.jobs.review_next(&mut it.resources),
            Scheduler::fill_next_slot,
            |it| it.resources.queues.step(it.resources.now),
            |it| it.resources.queues.fire_timer(it.resources.now),
            Scheduler::fire_timer,
        ];
        if self.handle_queue_event() {
            return true;
        }
        match self.is_behind {
            false => IN_ORDER.iter().any(|work| work(self)),
            // Every kind of work gets its share, so that a backlog of one kind delays no other.
            true => IN_ORDER.iter().filter(|work| work(self)).count() > 0,
        }
    }

    fn handle_queue_event(&mut self) -> bool {
        match self.resources.queues.next_event() {
            None => return false,
            Some(Event::CallFinished(id, outcome)) => self.finished_calls.push((id, outcome)),
            Some(Event::Member(_, member, event)) if !self.jobs.contains(member.group) => {
                if let Some(grant) = event.into_grant() {
                    self.resources.queues.refund(*grant);
                }
            }
            Some(Event::Member(id, member, event)) => {
                self.update_job(member.group, |job, it| {
                    job.on_queue_event((member.tag, id), event, it)
                });
            }
        }
        true
    }

    fn review_next_job(&mut self) -> bool {
        let Resources { pool, budget, .. } = &mut self.resources;
        let next = pool.handlers_mut().next_job_to_review();
        let Some(id) = next.or_else(|| budget.next_unblocked()) else {
            return false;
        };
        self.update_job(id, Job::on_workers_changed);
        true
    }

    fn fill_next_slot(&mut self) -> bool {
        match self.resources.pool.handlers_mut().next_recipient() {
            None => return false,
            Some(SlotRecipient::Job(id)) => _ = self.update_job(id, Job::use_slot),
            Some(SlotRecipient::Peer(handler)) => {
                self.peers.lend(handler, &mut self.resources.pool)
            }
        }
        true
    }

    /// Fires the earliest of the tasks', jobs' and peers' timers, if it is due.
    fn fire_timer(&mut self) -> bool {
        let (pool, now) = (&mut self.resources.pool, self.resources.now);
        let (jobs_due, peers_due) = (self.jobs.next_timer(), self.peers.next_timer());
        if let Some((worker, task_id)) = pool.pop_expired_task(now.min(jobs_due).min(peers_due)) {
            self.workers().on_deadline(worker, task_id);
            true
        } else if jobs_due <= peers_due {
            self.jobs.fire_timer(&mut self.resources)
        } else {
            self.peers.fire_timer(pool, now)
        }
    }

    /// Returns true if no job, worker, waiter or timer is left.
    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        let Resources {
            queues,
            pool,
            budget,
            ..
        } = &self.resources;
        let has_no_users = self.jobs.is_empty() && self.peers.is_empty();
        has_no_users && queues.is_empty() && pool.is_empty() && budget.is_empty()
    }
}
