//! One waiter: what it needs, how long it must wait, and the tokens that are reserved for it.

use std::time::Duration;

use smallvec::SmallVec;

use super::{
    groups::GroupMember,
    ids::{QueueId, WaiterId},
    need::{Need, Needs},
    passed_over::{MAX_SLOT_RESERVATION, PassedOver},
    plan::{Plan, Planner, Take},
    queue::{Counting, WaitQueue},
    queue_table::QueueTable,
    rank::Rank,
    remote_reservation::{FrontWait, RemoteReservation},
    remote_stall::Stall,
    reservations::Reservation,
    sorted_waiters::{BucketSet, QueueEntry},
    store_request::StoreRequest,
};
use crate::{
    bucket::Time,
    fault::Fault,
    store::{Change, Holder, RemoteRank},
};

#[derive(Debug, Clone, Copy)]
pub enum Kind {
    /// An `Acquire` call.
    Call {
        buckets: BucketSet,
        deadline: Option<Time>,
    },
    /// A job's item.
    Grouped(GroupMember),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// The waiter is in no queue.
    Idle,
    Queued(QueueId),
    /// An older member of the waiter's group has the group's entry in this queue.
    Parked(QueueId),
    /// The waiter's tokens have been available since this time, and its job has not taken them yet.
    Ready(Time),
    /// The waiter's tokens have been requested from the store.
    Requesting,
    /// The store failed, and the waiter tries again at this time.
    BackingOff(Time),
}

pub struct Waiter {
    id: WaiterId,
    kind: Kind,
    needs: Needs,
    holder: Holder,
    rank: Rank,
    /// A provisional rank counts only in the queue that the waiter is in, and is replaced when the
    /// waiter first changes queues. Otherwise a job whose items wait in many queues would get many
    /// early ranks in a bucket that they all share. After that the rank is final, so that two busy
    /// buckets cannot send the waiter back and forth forever.
    is_rank_provisional: bool,
    state: State,
    passed_over: PassedOver,
    /// The due time of the waiter's reservations, if it has any, and until when they include slots.
    reserved_for: Option<(Time, Time)>,
    /// Each bucket that has a reservation for the waiter, with that reservation's start time.
    reservations: SmallVec<[(QueueId, Time); 1]>,
    /// This is `None` unless other servers share the store.
    remote: Option<Box<RemoteReservation>>,
    stall: Stall,
}

impl Waiter {
    pub fn new(
        id: WaiterId,
        kind: Kind,
        needs: Needs,
        holder: Holder,
        rank: Rank,
        is_store_remote: bool,
    ) -> Self {
        Self {
            id,
            kind,
            needs,
            holder,
            passed_over: PassedOver::default(),
            rank,
            is_rank_provisional: false,
            state: State::Idle,
            reserved_for: None,
            reservations: SmallVec::new(),
            remote: is_store_remote.then(|| RemoteReservation::new(id.0, rank.priority()).into()),
            stall: Stall::default(),
        }
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn member(&self) -> Option<GroupMember> {
        match self.kind {
            Kind::Call { .. } => None,
            Kind::Grouped(member) => Some(member),
        }
    }

    pub fn needs(&self) -> &[Need] {
        &self.needs
    }

    pub fn need(&self, queue: QueueId) -> &Need {
        let need = self.needs.iter().find(|need| need.queue == queue);
        need.expect("a waiter only joins the queues of buckets that it needs")
    }

    pub fn rank(&self) -> Rank {
        self.rank
    }

    pub fn is_rank_provisional(&self) -> bool {
        self.is_rank_provisional
    }

    /// The waiter must not be in a queue or have reservations, since those are keyed by its rank.
    pub fn set_rank(&mut self, rank: Rank, is_provisional: bool) {
        debug_assert!(!matches!(self.state, State::Queued(_)) && self.reservations.is_empty());
        (self.rank, self.is_rank_provisional) = (rank, is_provisional);
    }

    pub fn state(&self) -> State {
        self.state
    }

    /// The waiter must not be in a queue. Use [`Self::enqueue`] to put it in one.
    pub fn set_state(&mut self, state: State) {
        debug_assert!(!matches!(self.state, State::Queued(_)));
        self.state = state;
    }

    /// Fails if one of the waiter's needs can never be met.
    pub fn validate(&self, table: &QueueTable) -> Result<(), Fault> {
        (self.needs.iter())
            .try_for_each(|need| (table[need.queue].bucket()).validate(need.tokens, need.headroom))
    }

    /// It also records whether the waiter is stalled. A plan to take ends no stall, since a job's
    /// waiter is planned for again once it has a slot, and the cache may then say to wait.
    pub fn plan(&mut self, table: &mut QueueTable, now: Time) -> Plan {
        if let Err(fault) = self.validate(table) {
            return Plan::Fail(fault);
        }
        let planner = Planner {
            needs: &self.needs,
            rank: self.rank,
            is_rank_provisional: self.is_rank_provisional,
            queue: match self.state {
                State::Queued(queue) => Some(queue),
                _ => None,
            },
            is_store_remote: self.remote.is_some(),
        };
        let plan = planner.plan(Counting::All, table, now);
        if !planner.is_store_remote || matches!(plan, Plan::Take(_)) {
            return plan;
        }
        let mut plan_counting = |counting| planner.plan(counting, table, now);
        let is_stalled = matches!(plan_counting(Counting::OnlyQueued), Plan::Take(_));
        self.stall.update(is_stalled, now);
        match (self.stall.is_overdue(now)).then(|| plan_counting(Counting::OnlyCertain)) {
            Some(take @ Plan::Take(_)) => take,
            _ => plan,
        }
    }

    /// Plans for a waiter that was ready, and whose job now has a slot.
    ///
    /// The cache may have been read for the next waiter since, and count reservations of other servers
    /// that go before that waiter but after this one. Only the store can tell, so it is asked.
    /// Otherwise this waiter would never take the tokens that the other servers leave for it.
    pub fn plan_when_ready(&mut self, table: &mut QueueTable, now: Time) -> Plan {
        loop {
            match self.plan(table, now) {
                // This is true at most once for each of the waiter's buckets.
                Plan::Wait { queue, .. } if table.ignore_remote_reservations(queue) => {}
                plan => return plan,
            }
        }
    }

    pub fn enqueue(&mut self, queue: QueueId, table: &mut QueueTable) {
        self.state = State::Queued(queue);
        (self.passed_over).on_join(queue, table[queue].served(), self.rank);
        let need = self.need(queue);
        let entry = QueueEntry {
            waiter: self.id,
            tokens: need.tokens,
            buckets: match self.kind {
                Kind::Call { buckets, .. } => Some(buckets),
                Kind::Grouped(_) => None,
            },
        };
        (table[queue].waiters_mut()).insert(need.headroom, self.rank, entry);
        match self.passed_over.has_happened() {
            // It must get to reserve what it has just left, before the next waiter there takes it.
            true => table.due().mark_dirty_first(queue),
            false => table.due().mark_dirty(queue),
        }
    }

    /// Takes the waiter out of its queue and releases its local reservations. Returns its old state.
    pub fn dequeue(&mut self, table: &mut QueueTable) -> State {
        self.release_reservations(table);
        if let State::Queued(queue) = self.state {
            if self.needs.len() > 1 {
                let has_slots = table[queue].bucket().has_slots();
                self.passed_over
                    .on_leave(queue, table[queue].served(), has_slots);
            }
            (table[queue].waiters_mut()).remove(self.need(queue).headroom, self.rank);
            table.due().mark_dirty(queue);
        }
        std::mem::replace(&mut self.state, State::Idle)
    }

    /// A ready waiter's reservation can expire before its job gets a slot, and a later caller then
    /// takes the tokens. That could repeat forever, so the job keeps the slot for one refill time
    /// if the waiter is next in `queue`, where it now has to `wait`.
    pub fn keep_slot_until(
        &self,
        queue: &WaitQueue,
        (id, wait): (QueueId, Duration),
        ready_since: Time,
        now: Time,
    ) -> Option<Time> {
        let need = self.need(id);
        let state = queue.bucket().state_for(need.tokens)?;
        let (refill, _) = state.limits().refill_times(need.tokens);
        let blocker = queue.waiters().blocker(self.rank, need.headroom);
        let is_next = self.state == State::Queued(id) && blocker.is_none();
        // A concurrency limit's slot may be released at any time.
        let is_soon = wait <= refill || wait == Duration::MAX;
        (is_next && ready_since + refill <= now && is_soon).then(|| now + refill)
    }

    pub fn set_holder(&mut self, holder: Holder) {
        self.holder = holder;
    }

    pub fn on_granted(&mut self, table: &mut QueueTable, now: Time) {
        for need in &self.needs {
            let served = table[need.queue].served_mut();
            served.record(self.rank);
            self.passed_over.on_granted(need.queue, served, now);
        }
        if let Some(remote) = &mut self.remote {
            remote.on_granted();
        }
    }

    /// Asks the store for all of the waiter's tokens in one transaction.
    pub fn request_tokens(&mut self, take: Take, table: &mut QueueTable, now: Time) {
        self.state = State::Requesting;
        self.stall.on_take_sent(now);
        let mut request = StoreRequest::new(Some(self.id), self.holder.clone(), take.lateness);
        for (need, min_remaining) in self.needs.iter().zip(take.min_remaining) {
            let change = match need.tokens {
                0 => Change::Read,
                tokens => Change::Take {
                    tokens,
                    min_remaining,
                    lateness: take.lateness,
                    rank: (self.remote.as_ref())
                        .map_or_else(RemoteRank::default, |remote| remote.rank(need, now)),
                },
            };
            let op = table[need.queue].bucket().op(change, false);
            request.push(need.queue, need.tokens, op);
        }
        table.send(request);
    }

    /// Makes the reservations of a waiter that stays at the front of `queue`, as its plan says. Returns
    /// when it must be examined again.
    pub fn wait_at_front(
        &mut self,
        queue: QueueId,
        (wait, lacks_slots): (Duration, bool),
        table: &mut QueueTable,
        now: Time,
    ) -> Time {
        let due = (wait < Duration::MAX).then(|| now + wait);
        let needs_other_slots = (self.needs.iter())
            .any(|need| need.queue != queue && table[need.queue].bucket().has_slots());
        let try_again = match needs_other_slots {
            true => self
                .passed_over
                .try_reserve_slots(queue, due, table[queue].served_mut(), now),
            false => Time::NEVER,
        };
        let slots_until = self.passed_over.slots_until();
        match due.filter(|_| !lacks_slots) {
            Some(due) => self.reserve(due, slots_until, |_| Time::NEVER, table),
            None if slots_until > now => {
                self.reserve(Time::ZERO, slots_until, |_| slots_until, table)
            }
            None => self.release_reservations(table),
        }
        let renewal = self.renew_remote_reservation(queue, (wait, lacks_slots), table, now);
        (try_again.min(renewal).min(now + wait)).min(self.stall.next_timer(now))
    }

    /// Keeps the store's reservation up to date, if other servers share the store. Returns when to
    /// call this again.
    fn renew_remote_reservation(
        &mut self,
        queue: QueueId,
        (wait, lacks_slots): (Duration, bool),
        table: &mut QueueTable,
        now: Time,
    ) -> Time {
        let Some(remote) = &mut self.remote else {
            return Time::NEVER;
        };
        let held_up = (self.reservations.iter())
            .filter_map(|&(other, _)| table[other].remote().overdue_since());
        let wait = FrontWait {
            queue,
            due: (now + wait).min(table[queue].bucket().next_lease_expiry()),
            lacks_slots,
            slots_until: self.reserved_for.map_or(Time::ZERO, |(_, until)| until),
            is_overdue: self.stall.is_overdue(now),
            holds_up_since: held_up.fold(Time::NEVER, Time::min),
        };
        remote.renew(&self.needs, wait, table, now)
    }

    /// Reserves the tokens of a waiter that is ready, until its job has a slot. That may take long,
    /// so they expire after the refill time of the claim.
    pub fn reserve_when_ready(&mut self, table: &mut QueueTable, now: Time) {
        self.reserve(
            now,
            now + MAX_SLOT_RESERVATION,
            |refill| now + refill,
            table,
        );
    }

    /// Reserves tokens for time `due` in each of the waiter's buckets, except the one whose queue it
    /// is in. `expiry` is passed the refill time of the claim.
    fn reserve(
        &mut self,
        due: Time,
        slots_until: Time,
        expiry: impl Fn(Duration) -> Time,
        table: &mut QueueTable,
    ) {
        if self.reserved_for == Some((due, slots_until)) || self.is_rank_provisional {
            return;
        }
        self.release_reservations(table);
        self.reserved_for = Some((due, slots_until));
        for need in (self.needs.iter()).filter(|need| self.state != State::Queued(need.queue)) {
            let queue = &mut table[need.queue];
            let Some(state) = queue.bucket().state_for(need.tokens) else {
                continue;
            };
            let (fastest, slowest) = state.limits().refill_times(need.tokens);
            let reservation = Reservation {
                tokens: need.tokens,
                headroom: need.headroom,
                due,
                expires: expiry(fastest),
                starts_early: self.passed_over.has_happened(),
                slots_until,
            };
            let start = match reservation.starts_early && state.has_windows() {
                true => Time::ZERO,
                false => due.saturating_sub(slowest),
            };
            (queue.reservations_mut()).reserve(start, self.rank, reservation);
            self.reservations.push((need.queue, start));
        }
    }

    pub fn release_reservations(&mut self, table: &mut QueueTable) {
        self.reserved_for = None;
        for (queue, start) in self.reservations.drain(..) {
            if table[queue].reservations_mut().release(start, self.rank) {
                table.due().mark_dirty(queue);
            }
        }
    }

    /// Returns the waiter's reservation in the store, with its needs, if other servers share the store.
    pub fn remote(&mut self) -> Option<(&mut RemoteReservation, &[Need])> {
        Some((self.remote.as_mut()?, &self.needs))
    }

    pub fn release_remote_reservation(&mut self, table: &mut QueueTable) {
        self.stall = Stall::default();
        if let Some((remote, needs)) = self.remote() {
            remote.release(needs, table);
        }
    }
}
