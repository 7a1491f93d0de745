//! Moves a job's items from one stage to the next, and ends the job.

use std::{
    sync::Arc,
    task::{Poll, Waker, ready},
    time::Duration,
};

use super::{
    abort_reasons,
    allowance::Allowance,
    backoff::BackoffItems,
    item::{self, Next, PendingItem},
    lanes::LaneId,
    progress::{JobState, with_other_handlers},
    running::RunningItems,
    status::{Interest, JobStatus, Watcher},
    sweep::{ClaimsCheck, Sweep},
    timers::{JobTimer, JobTimers},
    waiting::{Transition, WaitingItems},
    window::{ResultBatch, Window},
};
use crate::{
    bucket::Time,
    dispatch::{
        answer::Outcome,
        budget::Budget,
        ids::{HandlerId, JobId, TaskId},
        pairing::HandlerKey,
        pool::{Pool, Position},
        resources::Resources,
        spec::{JobSpec, ReceivedItem},
        stats::AttemptOutcome,
    },
    fault::Fault,
    limit::KeyState,
    limiter::{
        Claim,
        waiting::{MemberEvent, QueueTable, WaiterId},
    },
    proto::{ErrorKind, JobInfo, Progress, WaitReason, item_result},
    wire::duration,
};

/// One review admits or removes this many items at most, so that a step of the scheduler stays short.
const MAX_ITEMS_PER_REVIEW: usize = 8;

/// After any call that changes a job, [`Self::review`] must be called.
pub struct Job {
    id: JobId,
    spec: Arc<JobSpec>,
    handler: HandlerId,
    opened: Time,
    window: Window,
    waiting: WaitingItems,
    running: RunningItems,
    backoff: BackoffItems,
    /// The job's position in the round-robin order. It moves to the back with each attempt.
    position: Position,
    /// The position at which the pool has the job listed as wanting a slot.
    listed_position: Option<Position>,
    timers: JobTimers,
    /// A job that has none may start any number of attempts.
    allowance: Option<Allowance>,
    watcher: Watcher,
    sweep: Sweep,
    is_closed: bool,
    /// The source of the jitter in retry delays.
    rng: fastrand::Rng,
}

impl Job {
    pub fn open(
        id: JobId,
        spec: Arc<JobSpec>,
        rng: fastrand::Rng,
        resources: &mut Resources,
    ) -> Result<Self, Fault> {
        let (table, handlers) = (resources.queues.table(), resources.pool.handlers_mut());
        (spec.claims.iter()).try_for_each(|claim| table.validate(claim, None))?;
        let key = HandlerKey::new(spec.pairing, &spec.handler);
        let (handler, now) = (handlers.add_job(id, key), resources.now);
        Ok(Self {
            id,
            handler,
            opened: now,
            window: Window::new(id, &spec),
            waiting: WaitingItems::new(id, spec.clone(), handler, table, now),
            running: RunningItems::default(),
            backoff: BackoffItems::default(),
            position: handlers.last_position(spec.priority),
            listed_position: None,
            timers: JobTimers::new(&spec, now),
            allowance: None,
            watcher: Watcher::default(),
            sweep: Sweep::default(),
            is_closed: false,
            rng,
            spec,
        })
    }

    /// Ends a job whose caller has gone, and returns its final progress. The reviews that follow drop
    /// its items and results.
    pub fn close(&mut self, resources: &mut Resources) -> Progress {
        let progress = self.progress(resources);
        self.abort(Fault::shutting_down());
        self.is_closed = true;
        progress
    }

    pub fn is_removable(&self) -> bool {
        self.is_closed && self.window.is_finished()
    }

    /// Releases the queues and the handler of a job that [`Self::is_removable`].
    pub fn remove(self, resources: &mut Resources) {
        self.waiting.close(resources.queues.table());
        resources.budget.remove_job(self.id);
        resources
            .pool
            .handlers_mut()
            .remove_job(self.id, self.handler);
    }

    pub fn spec(&self) -> &JobSpec {
        &self.spec
    }

    pub fn lacks_workers(&self, pool: &Pool) -> bool {
        pool.lacks_workers(self.handler)
    }

    pub fn push_items(&mut self, items: Vec<ReceivedItem>, budget: &mut Budget) {
        self.window
            .push((self.window.end_index()..).zip(items), budget);
    }

    /// Like [`Self::push_items`], for a caller that numbers its items itself.
    pub fn push_indexed(&mut self, items: Vec<(u64, ReceivedItem)>, budget: &mut Budget) {
        self.window.push(items.into_iter(), budget);
    }

    pub fn set_allowance(&mut self, allowance: Allowance) {
        self.allowance = Some(allowance);
    }

    pub fn set_own_limit(&mut self, state: KeyState, resources: &mut Resources) {
        (self.waiting).set_private_state(state, resources.queues.table(), resources.now);
    }

    /// Returns `Ready` once the job has changed as `interest` describes.
    pub fn poll_change(&mut self, interest: Interest, waker: &Waker, pool: &Pool) -> Poll<()> {
        self.watcher.set(interest, waker);
        self.take_watcher(pool)
            .map_or(Poll::Pending, |_| Poll::Ready(()))
    }

    pub fn status(&self, resources: &mut Resources) -> JobStatus {
        JobStatus {
            progress: self.progress_for_caller(resources),
            attempts: self.running.attempts(),
            starting: self.waiting.reserved_slots() as u64,
            bytes: self.window.bytes(),
            total_bytes: resources.budget.used(),
            lacks_workers: self.lacks_workers(&resources.pool),
            occupied_slots: self.running.occupied_slots(),
            paused_until: self.timers.paused_until(),
            own_limit: (self.waiting).private_state(resources.queues.table(), resources.now),
        }
    }

    pub fn end_input(&mut self) {
        self.window.end_input();
    }

    pub fn poll_room(&mut self, waker: &Waker, budget: &mut Budget) -> Poll<()> {
        self.window.poll_room(waker, budget)
    }

    /// Brings the job up to date after a change: admits or removes a few items, tells the pool whether
    /// the job wants a slot, starts or stops the `worker_wait` timer, and collects the wakers that are
    /// due. Returns true if the job has more items to admit or remove, and needs another review.
    pub fn review(&mut self, resources: &mut Resources, wakers: &mut Vec<Waker>) -> bool {
        if resources.pool.is_closing() && self.running.len() == 0 {
            self.abort(Fault::shutting_down());
        }
        for _ in 0..MAX_ITEMS_PER_REVIEW {
            if !self.sweep.is_done() {
                self.sweep_next(resources);
            } else if let Some((item, fault)) = self.window.admit_next() {
                self.admit(item, fault, resources);
            } else {
                break;
            }
        }
        if self.is_closed {
            self.window.discard_results(&mut resources.budget);
        }
        let position = self.next_lane(resources).map(|_| self.position);
        if position != self.listed_position {
            let old = std::mem::replace(&mut self.listed_position, position);
            (resources.pool.handlers_mut()).set_runnable(self.handler, self.id, old, position);
        }
        let has_waiting_items = !self.waiting.lanes().is_empty() || !self.backoff.is_empty();
        let needs_worker =
            (has_waiting_items || self.has_backlog()) && self.lacks_workers(&resources.pool);
        (self.timers).set_waiting_for_worker(needs_worker, &self.spec, resources.now);
        if self.watcher.is_set() {
            wakers.extend(self.take_watcher(&resources.pool));
        }
        self.window.collect_wakers(wakers, &mut resources.budget);
        !self.sweep.is_done() || self.window.can_admit() || self.is_closed
    }

    pub fn next_timer(&self) -> Time {
        let items = self.backoff.next_due().min(self.waiting.next_slot_expiry());
        items.min(self.timers.next_due())
    }

    /// Handles the job's earliest timer, which must be due.
    pub fn fire_timer(&mut self, resources: &mut Resources) {
        let due = self.next_timer();
        match self.timers.pop_at(due) {
            Some(JobTimer::Timeout) => self.abort(abort_reasons::timed_out(&self.spec)),
            Some(JobTimer::WorkerWait) => {
                let others = resources
                    .pool
                    .handlers()
                    .names_with_workers(self.spec.pairing);
                self.abort(abort_reasons::no_worker(&self.spec, others));
            }
            // The review that follows lets the job compete for slots again.
            Some(JobTimer::Pause) => {}
            None => match self.backoff.pop_due(due) {
                Some(item) => {
                    if let Some(item) = self.keep_if_allowed(item, resources) {
                        self.enqueue(item, resources);
                    }
                }
                None => self.waiting.release_expired_slot(&mut resources.pool, due),
            },
        }
    }

    /// Returns the next message for the caller. With `with_progress`, it is always ready.
    pub fn poll_results(
        &mut self,
        with_progress: bool,
        waker: &Waker,
        resources: &mut Resources,
    ) -> Poll<ResultBatch> {
        if !with_progress {
            ready!(self.window.poll_output(waker));
        }
        let competing_jobs = resources.pool.handlers().runnable_jobs(self.handler);
        let mut batch = (self.window).take_batch(competing_jobs, &mut resources.budget);
        if with_progress || batch.end_status.is_some() {
            batch.progress = Some(self.progress_for_caller(resources));
        }
        Poll::Ready(batch)
    }

    /// Uses the free slot that the pool has offered to this job.
    pub fn use_slot(&mut self, resources: &mut Resources) {
        if let Some(lane) = self.next_lane(resources) {
            let Resources {
                queues, pool, now, ..
            } = resources;
            let transition = self.waiting.use_slot(lane, queues, pool, *now);
            self.apply(transition, resources);
        }
    }

    pub fn on_queue_event(
        &mut self,
        waiter: (LaneId, WaiterId),
        event: MemberEvent,
        resources: &mut Resources,
    ) {
        let Resources { queues, pool, .. } = resources;
        let transition = self.waiting.on_event(waiter, event, queues, pool);
        self.apply(transition, resources);
    }

    pub fn on_workers_changed(&mut self, resources: &mut Resources) {
        self.waiting.retry_isolated(&mut resources.pool);
    }

    pub fn on_answer(&mut self, task_id: TaskId, outcome: Outcome, resources: &mut Resources) {
        let counted_as = AttemptOutcome::from(&outcome);
        if let Some(mut item) = self.running.end(task_id, counted_as, &mut resources.pool) {
            let next = item.on_answer(outcome, &self.spec, &mut self.rng);
            self.after_attempt(item, next, resources);
        }
    }

    pub fn on_task_timeout(&mut self, task_id: TaskId, resources: &mut Resources) {
        let (pool, now) = (&mut resources.pool, resources.now);
        if let Some(mut item) = (self.running).cancel(task_id, AttemptOutcome::TimedOut, pool, now)
        {
            let next = item.on_timeout(&self.spec, &mut self.rng);
            self.after_attempt(item, next, resources);
        }
    }

    pub fn on_worker_lost(&mut self, task_id: TaskId, was_sent: bool, resources: &mut Resources) {
        let item = match was_sent {
            true => (self.running).end(task_id, AttemptOutcome::WorkerLost, &mut resources.pool),
            false => self.running.undo_start(task_id),
        };
        if let Some(mut item) = item {
            let next = item.on_worker_lost(was_sent, &self.spec);
            self.after_attempt(item, next, resources);
        }
    }

    pub fn on_cancelled_task_ended(&mut self) {
        self.running.on_cancelled_task_ended();
    }

    /// Starts no attempt for `span`.
    pub fn pause(&mut self, span: Duration, table: &mut QueueTable, now: Time) {
        self.timers.pause(span, now);
        self.waiting.pause_private_bucket(span, table, now);
    }

    /// Ends the job early, unless it is ending already or only has results left to send.
    pub fn abort(&mut self, reason: Fault) {
        if !self.window.is_complete() {
            self.force_abort(reason);
        }
    }

    /// Fails each unfinished item whose claims `check` rejects. It must depend on the keys alone.
    /// Items that arrive later are not checked.
    pub fn revoke_items(&mut self, check: ClaimsCheck) {
        self.sweep.revoke(check, self.window.end_index());
    }

    pub fn info(&self, resources: &mut Resources) -> JobInfo {
        JobInfo {
            name: self.spec.name.clone(),
            handler: self.spec.shown_handler().into(),
            priority: self.spec.priority,
            age: Some(duration::encode(resources.now.since(self.opened))),
            progress: Some(self.progress(resources)),
            stored: false,
        }
    }

    fn progress_for_caller(&self, resources: &mut Resources) -> Progress {
        with_other_handlers(self.progress(resources), self.spec.pairing, &resources.pool)
    }

    fn progress(&self, resources: &mut Resources) -> Progress {
        let state = JobState {
            window: &self.window,
            lanes: self.waiting.lanes(),
            backoff: &self.backoff,
            has_workers: resources.pool.handlers().has_workers(self.handler),
            is_paused: self.timers.is_paused(),
            has_backlog: self.has_backlog(),
            allowance_wait: self.allowance_wait(resources.now),
        };
        let reason = state.wait_reason(&resources.queues, &mut resources.budget, resources.now);
        Progress {
            job_id: self.spec.id.clone(),
            running: self.running.len() as u32,
            retries: self.running.retries(),
            waiting_for: reason.into(),
            ..self.window.counts()
        }
    }

    /// Enqueues an item that has just entered the window, or fails it if it cannot run.
    fn admit(&mut self, item: PendingItem, fault: Option<Box<Fault>>, resources: &mut Resources) {
        let Some(item) = self.keep_if_allowed(item, resources) else {
            return;
        };
        let validate = |claim: &Claim| {
            let job_claim = self.spec.claims.iter().find(|own| own.key == claim.key);
            resources.queues.table().validate(claim, job_claim).err()
        };
        match (fault.map(|fault| *fault)).or_else(|| item.item().claims().iter().find_map(validate))
        {
            Some(fault) => self.finish(item, item::error(ErrorKind::Invalid, fault), resources),
            None => self.enqueue(item, resources),
        }
    }

    fn enqueue(&mut self, item: PendingItem, resources: &mut Resources) {
        let Resources {
            queues, pool, now, ..
        } = resources;
        self.waiting.push(item, queues, pool, *now);
    }

    /// Returns the lane that would use a slot now, or `None` if the job wants no slot.
    fn next_lane(&self, resources: &mut Resources) -> Option<LaneId> {
        let lanes = self.waiting.lanes();
        let first = lanes.first_needing_slot()?;
        let slots = self.running.occupied_slots() + self.waiting.reserved_slots();
        if self.is_suspended(resources) || self.spec.concurrency.is_some_and(|max| slots >= max) {
            return None;
        }
        match self.window.blocking_item(&mut resources.budget) {
            Some(index) => lanes.needing_slot_for(index),
            None => Some(first),
        }
    }

    /// Returns true if the job may start nothing now, however many slots are free.
    fn is_suspended(&self, resources: &mut Resources) -> bool {
        resources.pool.is_closing()
            || self.window.abort_reason().is_some()
            || self.timers.is_paused()
            || self.allowance_wait(resources.now).is_some()
            || (self.window.has_unread_results()
                && self.window.is_over_budget(&mut resources.budget))
    }

    /// Returns what the job waits for, if its allowance is used up.
    fn allowance_wait(&self, now: Time) -> Option<WaitReason> {
        let attempts = self.running.attempts() + self.waiting.reserved_slots() as u64;
        self.allowance
            .as_ref()?
            .wait_reason(attempts, self.window.failed(), now)
    }

    fn has_backlog(&self) -> bool {
        self.allowance.as_ref().is_some_and(|it| it.has_backlog)
    }

    fn take_watcher(&mut self, pool: &Pool) -> Option<Waker> {
        let state = (self.lacks_workers(pool), self.timers.paused_until());
        self.watcher.take_if_met(self.running.attempts(), state)
    }

    fn apply(&mut self, transition: Option<Transition>, resources: &mut Resources) {
        match transition {
            None => {}
            Some(Transition::Start(item, worker, grant)) => {
                let Some(item) = self.keep_if_allowed(item, resources) else {
                    return self.apply(grant.map(Transition::Refund), resources);
                };
                let (pool, now) = (&mut resources.pool, resources.now);
                let slots = grant.and_then(|grant| resources.queues.use_grant(*grant, now));
                (self.running).start((self.id, &self.spec), item, (worker, slots), pool, now);
                self.position = pool.handlers_mut().last_position(self.spec.priority);
            }
            Some(Transition::Refund(grant)) => resources.queues.refund(*grant),
            Some(Transition::Invalid(item, fault)) => {
                self.finish(item, item::error(ErrorKind::Invalid, fault), resources);
            }
            Some(Transition::TokensReserved(waiter)) => {
                let has_workers = resources.pool.handlers().has_workers(self.handler);
                if self.is_suspended(resources) || !has_workers {
                    resources.queues.release_reservations(waiter);
                }
            }
        }
    }

    fn after_attempt(&mut self, item: PendingItem, next: Next, resources: &mut Resources) {
        let (delay, is_throttled) = match next {
            Next::Finish(outcome) => return self.finish(item, outcome, resources),
            Next::Retry {
                delay,
                is_throttled,
            } => (delay, is_throttled),
        };
        match self.keep_if_allowed(item, resources) {
            Some(item) if delay.is_zero() => self.enqueue(item, resources),
            Some(item) => self
                .backoff
                .insert(item, resources.now + delay, is_throttled),
            None => {}
        }
    }

    /// Gives an item its result, and aborts the job if that reaches `max_errors`.
    fn finish(
        &mut self,
        item: PendingItem,
        outcome: item_result::Outcome,
        resources: &mut Resources,
    ) {
        (self.window).finish(item, outcome, &mut resources.budget, resources.now);
        let failed = self.window.failed();
        if self.spec.max_errors == Some(failed) {
            self.force_abort(abort_reasons::too_many_errors(failed));
        }
    }

    fn force_abort(&mut self, reason: Fault) {
        if self.window.abort_reason().is_none() {
            self.window.abort(reason);
            self.sweep.start();
        }
    }

    /// Returns the item, unless the job may no longer run it, in which case the item gets its error.
    fn keep_if_allowed(
        &mut self,
        item: PendingItem,
        resources: &mut Resources,
    ) -> Option<PendingItem> {
        let Some(error) = self.sweep.rejection(&item, &self.window) else {
            return Some(item);
        };
        self.finish(item, error, resources);
        None
    }

    fn sweep_next(&mut self, resources: &mut Resources) {
        let items = (&mut self.running, &mut self.waiting, &mut self.backoff);
        if let Some((item, error)) = self.sweep.step(items, &self.window, resources) {
            self.finish(item, error, resources);
        }
    }
}
