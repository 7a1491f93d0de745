//! A job's items that are waiting for a slot and for tokens.
//!
//! A lane reserves a free slot first, and then tries to take its tokens. If they are not there, it
//! releases the slot and joins a wait queue. When the queue reports that the tokens are ready, the
//! lane competes for a slot again.

use std::{sync::Arc, time::Duration};

use super::{
    item::PendingItem,
    lanes::{LaneId, LaneState, Lanes},
};
use crate::{
    bucket::Time,
    dispatch::{
        ids::{HandlerId, JobId, WorkerId},
        pool::{Pool, Worker},
        spec::JobSpec,
    },
    fault::Fault,
    limit::KeyState,
    limiter::waiting::{
        Grant, GroupMember, MemberEvent, QueueId, QueueTable, WaitQueues, WaiterId,
    },
    store::Change,
    timers::Timers,
};

pub struct WaitingItems {
    job: JobId,
    spec: Arc<JobSpec>,
    handler: HandlerId,
    lanes: Lanes,
    /// The queues of the job's claims. They stay open so that inline limits last between attempts.
    job_queues: Vec<QueueId>,
    /// The queue of the job's own `rate_limit`.
    private_queue: Option<QueueId>,
    reserved_slots: usize,
    /// The times at which lanes must release the slots that they are keeping.
    slot_expiries: Timers<LaneId>,
}

/// Something that the job has to act on.
pub enum Transition {
    /// The item has its tokens, or needs none, and must be sent to this worker now.
    Start(PendingItem, WorkerId, Option<Box<Grant>>),
    /// The tokens came too late: their item or its worker has gone.
    Refund(Box<Grant>),
    /// The item's claims can never be granted.
    Invalid(PendingItem, Fault),
    /// Tokens are now reserved for this waiter, whose lane needs a slot.
    TokensReserved(WaiterId),
}

impl WaitingItems {
    /// Opens the queues of the job's claims, and applies their inline limits.
    pub fn new(
        job: JobId,
        spec: Arc<JobSpec>,
        handler: HandlerId,
        table: &mut QueueTable,
        now: Time,
    ) -> Self {
        let job_queues = spec.claims.iter().map(|claim| {
            let queue = table.retain(&claim.key, claim.limit.as_ref(), now);
            if let Some(limit) = claim.limit.clone().filter(|_| claim.tokens > 0) {
                table.set_inline_limit(queue, limit);
            }
            queue
        });
        Self {
            job,
            handler,
            lanes: Lanes::default(),
            job_queues: job_queues.collect(),
            private_queue: spec
                .rate_limit
                .clone()
                .map(|it| table.retain_private(it, now)),
            reserved_slots: 0,
            slot_expiries: Timers::default(),
            spec,
        }
    }

    pub fn lanes(&self) -> &Lanes {
        &self.lanes
    }

    pub fn reserved_slots(&self) -> usize {
        self.reserved_slots
    }

    pub fn push(&mut self, item: PendingItem, queues: &mut WaitQueues, pool: &mut Pool, now: Time) {
        let id = self.lanes.push(item, &self.spec, queues, now);
        self.restore_order(id, queues, pool);
    }

    /// Uses a free slot for a lane's first item. An item that needs no tokens starts at once. For
    /// any other, an event from the wait queues follows.
    pub fn use_slot(
        &mut self,
        id: LaneId,
        queues: &mut WaitQueues,
        pool: &mut Pool,
        now: Time,
    ) -> Option<Transition> {
        let Some(worker) = self.choose_worker(id, pool) else {
            self.restart(id, LaneState::AwaitingIsolation, queues, pool);
            pool.handlers_mut().await_isolation(self.job, self.handler);
            return None;
        };
        let lane = &self.lanes[id];
        let claims = self.spec.claims.iter().chain(lane.first().item().claims());
        let mut claims = claims.filter(|claim| claim.tokens > 0).peekable();
        if claims.peek().is_none() && self.private_queue.is_none() {
            return Some(Transition::Start(
                self.pop_first(id, queues, pool),
                worker,
                None,
            ));
        }
        let waiter = lane.waiter().unwrap_or_else(|| {
            let member = GroupMember {
                group: self.job,
                order: lane.first().index(),
                tag: id,
            };
            let (priority, is_only) = (self.spec.priority, self.lanes.len() == 1);
            queues.add_member(member, claims, self.private_queue, priority, is_only, now)
        });
        self.lanes.set_waiter(id, waiter);
        self.lanes.set_state(id, LaneState::TakingTokens(worker));
        self.reserved_slots += 1;
        pool.update(worker, Worker::reserve_slot);
        queues.try_take(waiter, now);
        None
    }

    /// Handles an event from the wait queues. The waiter may have been cancelled since.
    pub fn on_event(
        &mut self,
        (id, waiter): (LaneId, WaiterId),
        event: MemberEvent,
        queues: &mut WaitQueues,
        pool: &mut Pool,
    ) -> Option<Transition> {
        let Some(lane) = self.lanes.get(id).filter(|it| it.waiter() == Some(waiter)) else {
            return event.into_grant().map(Transition::Refund);
        };
        match event {
            MemberEvent::Ready => {
                self.release_slot(id, pool);
                (self.lanes).set_state(
                    id,
                    LaneState::NeedsSlot {
                        tokens_reserved: true,
                    },
                );
                Some(Transition::TokensReserved(waiter))
            }
            MemberEvent::Waiting { keep_slot_until } => {
                if let (Some(until), LaneState::TakingTokens(worker)) =
                    (keep_slot_until, lane.state())
                {
                    (self.lanes).set_state(id, LaneState::KeepingSlot(worker, until));
                    self.slot_expiries.insert(until, id);
                } else {
                    self.release_slot(id, pool);
                }
                self.restore_order(id, queues, pool);
                None
            }
            MemberEvent::Granted(grant) => {
                self.release_slot(id, pool);
                // The slot's worker may have gone while a remote store was answering.
                let worker = self.choose_worker(id, pool).filter(|_| !pool.is_closing());
                let Some(worker) = worker else {
                    self.restart(id, LaneState::INITIAL, queues, pool);
                    return Some(Transition::Refund(grant));
                };
                let item = self.pop_first(id, queues, pool);
                Some(Transition::Start(item, worker, Some(grant)))
            }
            MemberEvent::Failed(fault) => {
                Some(Transition::Invalid(self.pop_first(id, queues, pool), fault))
            }
        }
    }

    pub fn retry_isolated(&mut self, pool: &mut Pool) {
        if self.lanes.retry_isolated() {
            pool.handlers_mut().await_isolation(self.job, self.handler);
        }
    }

    /// Pauses the bucket of the job's own `rate_limit`, so that no burst follows the job's pause.
    pub fn pause_private_bucket(&self, span: Duration, table: &mut QueueTable, now: Time) {
        if let Some(queue) = self.private_queue {
            table.change(queue, Change::Pause(span), now);
        }
    }

    /// Returns the state of the job's own `rate_limit`, if it has one.
    pub fn private_state(&self, table: &QueueTable, now: Time) -> Option<KeyState> {
        table.private_state(self.private_queue?, now)
    }

    pub fn set_private_state(&self, state: KeyState, table: &mut QueueTable, now: Time) {
        if let Some(queue) = self.private_queue {
            table.update_private(queue, Duration::ZERO, now, |it| *it = state);
        }
    }

    pub fn next_slot_expiry(&self) -> Time {
        self.slot_expiries.next_due()
    }

    pub fn release_expired_slot(&mut self, pool: &mut Pool, now: Time) {
        if let Some((_, id)) = self.slot_expiries.pop_due(now) {
            self.release_slot(id, pool);
        }
    }

    /// Releases the job's queues. All items must have been removed.
    pub fn close(self, table: &mut QueueTable) {
        let queues = self.job_queues.into_iter().chain(self.private_queue);
        queues.for_each(|queue| table.release(queue));
    }

    fn choose_worker(&self, id: LaneId, pool: &Pool) -> Option<WorkerId> {
        let lane = &self.lanes[id];
        pool.choose_worker(self.handler, lane.first().last_worker(), lane.is_isolated())
    }

    /// Removes a lane's first item, and gives up its slot and its position in the wait queues.
    pub fn pop_first(
        &mut self,
        id: LaneId,
        queues: &mut WaitQueues,
        pool: &mut Pool,
    ) -> PendingItem {
        self.release_slot(id, pool);
        self.lanes.pop_first(id, queues)
    }

    /// In an ordered job, the oldest item may be the only one that is allowed to start. So it must
    /// be first in its lane, even if that costs the lane its position in a wait queue.
    fn restore_order(&mut self, id: LaneId, queues: &mut WaitQueues, pool: &mut Pool) {
        let lane = &self.lanes[id];
        let is_taking_tokens = matches!(lane.state(), LaneState::TakingTokens(_));
        if self.spec.ordered && lane.is_out_of_order() && !is_taking_tokens {
            self.restart(id, LaneState::INITIAL, queues, pool);
        }
    }

    /// Gives up a lane's slot and its position in the wait queues, and sets its state.
    fn restart(&mut self, id: LaneId, state: LaneState, queues: &mut WaitQueues, pool: &mut Pool) {
        self.release_slot(id, pool);
        self.lanes.cancel_waiter(id, queues);
        self.lanes.set_state(id, state);
    }

    /// Releases the slot that a lane has reserved, if it has one.
    fn release_slot(&mut self, id: LaneId, pool: &mut Pool) {
        let worker = match self.lanes[id].state() {
            LaneState::TakingTokens(worker) => worker,
            LaneState::KeepingSlot(worker, until) => {
                self.slot_expiries.remove(until, id);
                worker
            }
            _ => return,
        };
        pool.update(worker, |worker| worker.release_slots(1));
        self.reserved_slots -= 1;
        self.lanes.set_state(id, LaneState::NeedsTokens);
    }
}
