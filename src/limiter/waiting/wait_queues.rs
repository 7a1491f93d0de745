//! Decides when each waiter gets its tokens.

use std::collections::VecDeque;

use super::{
    attempt_slots::{AttemptSlots, HeldSlots},
    estimate::WaitEstimate,
    events::{Event, MemberEvent},
    grant::Grant,
    groups::GroupMember,
    ids::{QueueId, WaiterId},
    need::Need,
    plan::{Plan, Take},
    queue_table::QueueTable,
    store_request::StoreRequest,
    waiter::{Kind, State},
    waiters::{WaiterTimer, Waiters},
};
use crate::{
    bucket::Time,
    fault::{Fault, Reason},
    limiter::{Claim, Readings},
    store::{Change, Holder, Outcome},
};

pub struct WaitQueues {
    table: QueueTable,
    waiters: Waiters,
    attempts: AttemptSlots,
    events: VecDeque<Event>,
    max_calls: usize,
    is_closed: bool,
    /// The waiters that were there when the queues were closed, and have not been visited since.
    to_close: Vec<WaiterId>,
}

impl WaitQueues {
    /// `is_store_remote` means that outcomes arrive later, and that other servers share the buckets.
    pub fn new(table: QueueTable, max_calls: usize, is_store_remote: bool) -> Self {
        Self {
            table,
            waiters: Waiters::new(is_store_remote),
            attempts: AttemptSlots::new(is_store_remote),
            events: VecDeque::new(),
            max_calls,
            is_closed: false,
            to_close: Vec::new(),
        }
    }

    pub fn table(&mut self) -> &mut QueueTable {
        &mut self.table
    }

    pub fn is_store_remote(&self) -> bool {
        self.waiters.is_store_remote()
    }

    pub fn waiting_calls(&self) -> usize {
        self.waiters.calls()
    }

    /// Enqueues a call that the store has just refused, with the readings of that refusal. It fails
    /// at once if the tokens cannot be there by `deadline`.
    pub fn add_call(
        &mut self,
        claims: &[Claim],
        refusal: &Readings,
        (priority, holder): (i32, Holder),
        deadline: Option<Time>,
        now: Time,
    ) -> Result<WaiterId, Fault> {
        if self.is_closed {
            return Err(Fault::shutting_down());
        }
        let table = &mut self.table;
        let has_no_limit = |queue: QueueId| table[queue].bucket().validate(0, 0).is_err();
        let is_new: Vec<_> = (claims.iter())
            .map(|claim| table.find(&claim.key).is_none_or(has_no_limit))
            .collect();
        let needs = table.retain_all(claims.iter(), now);
        // A queue that has just been opened, or got its limit, has no reading of its own yet.
        for ((need, reading), is_new) in needs.iter().zip(refusal).zip(is_new) {
            if let Some(reading) = reading.as_ref().filter(|_| is_new) {
                table[need.queue]
                    .bucket_mut()
                    .set_state(reading.state.clone());
            }
        }

        let estimate = WaitEstimate::new(table, &needs, priority, now);
        let buckets = estimate.bucket_set();
        let fault = if deadline.is_some_and(|deadline| estimate.earliest_grant() > deadline) {
            estimate.refuse()
        } else if self.waiters.calls() >= self.max_calls {
            too_many_calls(self.max_calls)
        } else {
            let kind = Kind::Call { buckets, deadline };
            let id = self.waiters.insert(kind, needs, holder, priority, false);
            self.take_or_enqueue(id, None, now);
            return Ok(id);
        };
        needs.iter().for_each(|need| table.release(need.queue));
        Err(fault)
    }

    /// Adds a grouped waiter, which joins no queue until [`Self::try_take`] is called for it.
    ///
    /// Besides its claims, it needs one token from the `private` bucket. If `is_only_member`, its
    /// rank is final like a call's. Otherwise the rank is provisional.
    pub fn add_member<'a>(
        &mut self,
        member: GroupMember,
        claims: impl Iterator<Item = &'a Claim>,
        private: Option<QueueId>,
        priority: i32,
        is_only_member: bool,
        now: Time,
    ) -> WaiterId {
        let mut needs = self.table.retain_all(claims, now);
        if let Some(queue) = private {
            self.table.add_reference(queue);
            needs.push(Need {
                queue,
                tokens: 1,
                headroom: 0,
            });
        }
        (self.waiters).insert(
            Kind::Grouped(member),
            needs,
            Holder::None,
            priority,
            !is_only_member,
        )
    }

    /// Tries to take the tokens of a new or ready grouped waiter. An event reports the outcome.
    pub fn try_take(&mut self, id: WaiterId, now: Time) {
        match self.waiters.get(id).map(|waiter| waiter.state()) {
            Some(State::Ready(since)) => self.take_or_enqueue(id, Some(since), now),
            Some(_) => self.take_or_enqueue(id, None, now),
            // The waiter has just failed, and the event that says so is still queued.
            None => {}
        }
    }

    /// Lets others have the tokens of a ready waiter whose job cannot use them soon.
    pub fn release_reservations(&mut self, id: WaiterId) {
        if self.waiters.get(id).is_some() {
            self.waiters.dequeue(id, &mut self.table);
            self.waiters[id].release_remote_reservation(&mut self.table);
        }
    }

    /// Returns true if one of the waiter's buckets is paused.
    pub fn is_paused(&self, id: WaiterId, now: Time) -> bool {
        let is_paused = |need: &Need| {
            let bucket = self.table[need.queue].bucket().state_for(need.tokens);
            bucket.is_some_and(|bucket| bucket.at(now).is_paused())
        };
        (self.waiters.get(id)).is_some_and(|waiter| waiter.needs().iter().any(is_paused))
    }

    /// Removes a waiter without an event. If the store grants it tokens later, they are refunded.
    pub fn cancel(&mut self, id: WaiterId) {
        self.waiters.remove(id, &mut self.table);
    }

    /// Fails every waiting call, and every later call that would have to wait.
    pub fn close(&mut self) {
        self.is_closed = true;
        self.to_close = self.waiters.ids();
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn next_timer(&self) -> Time {
        (self.table.next_timer().min(self.waiters.next_timer())).min(self.attempts.next_renewal())
    }

    /// Returns the next request for the store, whose outcome must be passed to [`Self::complete`].
    pub fn next_request(&mut self) -> Option<StoreRequest> {
        self.table.next_request()
    }

    /// Handles the outcome of a store request.
    pub fn complete(&mut self, request: StoreRequest, outcome: Result<Outcome, Fault>, now: Time) {
        let readings = self.table.complete(&request, outcome.as_ref().ok(), now);
        let waiter = request
            .waiter()
            .filter(|&id| self.waiters.get(id).is_some());
        match &outcome {
            Ok(outcome) if outcome.granted => {
                let grant = Grant {
                    request,
                    readings,
                    taken: outcome.store_time,
                };
                return match waiter {
                    Some(id) => self.grant(id, grant, now),
                    None => grant.refund(&mut self.table),
                };
            }
            Ok(_) => {}
            Err(_) => self.attempts.abandon(&request, &mut self.table),
        }
        match (waiter, outcome) {
            (Some(id), Ok(_)) => {
                self.waiters[id].set_state(State::Idle);
                if !self.fail_if_out_of_time(id, now) {
                    self.take_or_enqueue(id, None, now);
                }
            }
            (Some(id), Err(fault))
                if self.waiters[id].member().is_some()
                    && fault.reason != Reason::InvalidRequest =>
            {
                self.waiters.back_off(id, &mut self.table, now);
                let keep_slot_until = None;
                self.notify(id, MemberEvent::Waiting { keep_slot_until });
            }
            (Some(id), Err(fault)) => self.fail(id, fault),
            (None, Err(fault)) => tracing::debug!(error = %fault, "a change to a bucket was lost"),
            (None, Ok(_)) => {}
        }
        self.table.release_request(request);
    }

    /// Spends a grant on an attempt, which must keep the returned slots for as long as it runs.
    pub fn use_grant(&mut self, grant: Grant, now: Time) -> Option<Box<HeldSlots>> {
        grant.take_private_tokens(&mut self.table, now);
        let slots = (self.attempts).hold(&grant.request, &grant.readings, &mut self.table, now);
        self.table.release_request(grant.request);
        slots
    }

    /// Gives back the tokens and slots of an attempt that cannot start after all.
    pub fn refund(&mut self, grant: Grant) {
        grant.refund(&mut self.table);
    }

    /// Examines one dirty queue, or does one piece of work that concerns all queues. Returns false if
    /// there was nothing to do.
    pub fn step(&mut self, now: Time) -> bool {
        if let Some(id) = self.to_close.pop() {
            self.fail_if_out_of_time(id, now);
            return true;
        }
        if self.attempts.release_next(&mut self.table, now) {
            return true;
        }
        // Neither kind of work may starve the other, since there can be a lot of both.
        let refreshed = self.table.refresh_next(now);
        let Some(queue) = self.table.due().pop_dirty() else {
            return refreshed;
        };
        if self.table.is_open(queue) {
            // The queue must stay open even if its last waiter leaves.
            self.table.add_reference(queue);
            if !self.fail_invalid_waiter(queue) {
                self.examine(queue, now);
            }
            self.table.release(queue);
        }
        true
    }

    /// Fires one timer. Returns false if none was due.
    pub fn fire_timer(&mut self, now: Time) -> bool {
        if self.attempts.renew_next(&mut self.table, now) {
            return true;
        }
        // A queue's timer fires before a deadline at the same time, so that the tokens are granted.
        if self.table.next_timer() <= self.waiters.next_timer() {
            let Some((due, queue)) = self.table.due().fire_timer(now) else {
                return false;
            };
            self.table[queue].record_timer(due, now);
            return true;
        }
        match self.waiters.pop_due_timer(now) {
            None => return false,
            Some(WaiterTimer::BackoffEnded(id)) => {
                self.waiters[id].set_state(State::Idle);
                self.notify(id, MemberEvent::Ready);
            }
            Some(WaiterTimer::Deadline(id)) => _ = self.fail_if_out_of_time(id, now),
        }
        true
    }

    /// Fails a call whose deadline has passed or whose server is stopping, and returns true if so. A
    /// call with a request in flight waits for the outcome, so that it is never refused and charged.
    fn fail_if_out_of_time(&mut self, id: WaiterId, now: Time) -> bool {
        let waiter = self
            .waiters
            .get(id)
            .filter(|it| it.state() != State::Requesting);
        let Some(Kind::Call { deadline, .. }) = waiter.map(|waiter| waiter.kind()) else {
            return false;
        };
        let fault = if self.is_closed {
            Fault::shutting_down()
        } else if deadline.is_some_and(|deadline| deadline <= now) {
            self.waiters.dequeue(id, &mut self.table);
            let waiter = &self.waiters[id];
            WaitEstimate::new(&self.table, waiter.needs(), waiter.rank().priority(), now).refuse()
        } else {
            return false;
        };
        self.fail(id, fault);
        true
    }

    /// Serves or moves the first waiter at the front of a queue that need not stay there, which makes
    /// the queue dirty again. If all must stay, it sets a timer for them.
    fn examine(&mut self, queue: QueueId, now: Time) {
        let (front, no_longer_front) = self.table[queue].update_front(now);
        for id in no_longer_front {
            if self.waiters.is_in_queue(id, queue) {
                self.waiters[id].release_reservations(&mut self.table);
                self.waiters[id].release_remote_reservation(&mut self.table);
            }
        }
        let mut first_due = match front.is_empty() {
            true => Time::NEVER,
            false => self.check_lease_expiry(queue, now),
        };
        for id in front {
            let (waiter, table) = (&mut self.waiters[id], &mut self.table);
            match waiter.plan(table, now) {
                Plan::Wait {
                    queue: same,
                    wait,
                    lacks_slots,
                } if same == queue => {
                    let again = waiter.wait_at_front(queue, (wait, lacks_slots), table, now);
                    first_due = first_due.min(again);
                    continue;
                }
                Plan::Wait { queue: other, .. } => self.waiters.move_to(id, other, table),
                Plan::Take(_) if waiter.member().is_some() => {
                    self.waiters.mark_ready(id, table, now);
                    self.notify(id, MemberEvent::Ready);
                }
                Plan::Take(take) => self.request_tokens(id, take, now),
                Plan::Fail(fault) => self.fail(id, fault),
            }
            return;
        }
        let timer = (first_due < Time::NEVER).then_some(first_due);
        self.table.due().set_timer(queue, timer);
    }

    /// Reads the bucket again if a lease may have expired. Returns when to check next.
    fn check_lease_expiry(&mut self, queue: QueueId, now: Time) -> Time {
        if self.table[queue].bucket().next_lease_expiry() <= now {
            (self.table[queue].bucket_mut()).postpone_lease_expiry(now);
            self.table.request_change(queue, Change::Read, false);
        }
        self.table[queue].bucket().next_lease_expiry()
    }

    /// Requests a waiter's tokens if they should be available, and otherwise puts it in a queue.
    fn take_or_enqueue(&mut self, id: WaiterId, ready_since: Option<Time>, now: Time) {
        self.waiters.dequeue(id, &mut self.table);
        let plan = match ready_since {
            Some(_) => self.waiters[id].plan_when_ready(&mut self.table, now),
            None => self.waiters[id].plan(&mut self.table, now),
        };
        match plan {
            Plan::Take(take) => self.request_tokens(id, take, now),
            Plan::Fail(fault) => self.fail(id, fault),
            Plan::Wait { queue, wait, .. } => {
                self.waiters.enqueue(id, queue, &mut self.table);
                let keep_slot_until = ready_since.and_then(|since| {
                    self.waiters[id].keep_slot_until(&self.table[queue], (queue, wait), since, now)
                });
                self.notify(id, MemberEvent::Waiting { keep_slot_until });
            }
        }
    }

    fn request_tokens(&mut self, id: WaiterId, take: Take, now: Time) {
        self.waiters.dequeue(id, &mut self.table);
        if let Some((remote, needs)) = self.waiters[id].remote() {
            remote.on_take_sent(needs, &mut self.table, now);
            // The next member of its group should not have to wait for the store's round trip.
            self.waiters.pass_group_entry(id, &mut self.table);
        }
        if self.waiters[id].member().is_some() {
            let holder = self
                .attempts
                .holder_for(self.waiters[id].needs(), &self.table);
            self.waiters[id].set_holder(holder);
        }
        self.waiters[id].request_tokens(take, &mut self.table, now);
    }

    /// Fails one waiter that this queue's bucket can no longer serve, and returns true if there was
    /// one. The queue is then dirty again, so that the next step finds the next such waiter.
    fn fail_invalid_waiter(&mut self, queue: QueueId) -> bool {
        let Some(id) = self.table[queue].largest_dependent() else {
            return false;
        };
        let need = self.waiters[id].need(queue);
        let Err(fault) = (self.table[queue].bucket()).validate(need.tokens, need.headroom) else {
            return false;
        };
        self.fail(id, fault);
        self.table.due().mark_dirty(queue);
        true
    }

    fn grant(&mut self, id: WaiterId, grant: Grant, now: Time) {
        self.waiters[id].on_granted(&mut self.table, now);
        match self.waiters[id].member() {
            Some(_) => self.notify(id, MemberEvent::Granted(grant.into())),
            None => {
                (self.events).push_back(Event::CallFinished(id, Ok(grant.readings)));
                self.table.release_request(grant.request);
            }
        }
        self.waiters.remove(id, &mut self.table);
    }

    fn fail(&mut self, id: WaiterId, fault: Fault) {
        let event = match self.waiters.remove(id, &mut self.table) {
            Some(Kind::Call { .. }) => Event::CallFinished(id, Err(fault)),
            Some(Kind::Grouped(member)) => Event::Member(id, member, MemberEvent::Failed(fault)),
            None => return,
        };
        self.events.push_back(event);
    }

    /// Queues an event for a grouped waiter's job. It does nothing for a call.
    fn notify(&mut self, id: WaiterId, event: MemberEvent) {
        if let Some(member) = self.waiters[id].member() {
            self.events.push_back(Event::Member(id, member, event));
        }
    }

    /// Returns true if no waiter, queue or timer is left.
    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.table.is_empty() && self.attempts.is_empty() && self.waiters.is_empty()
    }
}

fn too_many_calls(max: usize) -> Fault {
    let message =
        format!("{max} callers are waiting already: try again later, or raise --max-waiters");
    Fault::new(Reason::ServerFull, message)
}
