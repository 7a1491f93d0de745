//! All waiters, and their moves into, out of and between queues.

use std::{
    ops::{Index, IndexMut},
    time::Duration,
};

use hashbrown::HashMap;

use super::{
    groups::{Admission, GroupMember, Groups},
    ids::{QueueId, WaiterId},
    need::Needs,
    queue_table::QueueTable,
    rank::Rank,
    waiter::{Kind, State, Waiter},
};
use crate::{bucket::Time, store::Holder, timers::Timers};

/// A grouped waiter waits this long after the store failed, or had no room for its bucket.
const STORE_BACKOFF: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum WaiterTimer {
    BackoffEnded(WaiterId),
    Deadline(WaiterId),
}

pub struct Waiters {
    all: HashMap<WaiterId, Registered>,
    groups: Groups,
    timers: Timers<WaiterTimer>,
    /// The number of waiters that are calls.
    calls: usize,
    /// The source of ids and of the order of arrival.
    counter: u64,
    is_store_remote: bool,
}

struct Registered {
    waiter: Waiter,
    /// The queue in which the waiter has its group's entry. It keeps the entry while it is ready.
    group_entry: Option<QueueId>,
    /// The waiter's buckets list it as a dependent. One that is granted at once never needs that.
    is_dependent: bool,
}

impl Waiters {
    pub fn new(is_store_remote: bool) -> Self {
        Self {
            all: HashMap::new(),
            groups: Groups::default(),
            timers: Timers::default(),
            calls: 0,
            counter: 0,
            is_store_remote,
        }
    }

    pub fn is_store_remote(&self) -> bool {
        self.is_store_remote
    }

    pub fn calls(&self) -> usize {
        self.calls
    }

    pub fn get(&self, id: WaiterId) -> Option<&Waiter> {
        self.all.get(&id).map(|registered| &registered.waiter)
    }

    pub fn ids(&self) -> Vec<WaiterId> {
        self.all.keys().copied().collect()
    }

    pub fn is_in_queue(&self, id: WaiterId, queue: QueueId) -> bool {
        self.get(id)
            .is_some_and(|waiter| waiter.state() == State::Queued(queue))
    }

    /// Adds a waiter that is not in any queue yet.
    pub fn insert(
        &mut self,
        kind: Kind,
        needs: Needs,
        holder: Holder,
        priority: i32,
        is_rank_provisional: bool,
    ) -> WaiterId {
        self.counter += 1;
        let (id, rank) = (WaiterId(self.counter), Rank::new(priority, self.counter));
        let mut waiter = Waiter::new(id, kind, needs, holder, rank, self.is_store_remote);
        waiter.set_rank(rank, is_rank_provisional);
        let group_entry = None;
        self.all.insert(
            id,
            Registered {
                waiter,
                group_entry,
                is_dependent: false,
            },
        );
        if let Kind::Call { deadline, .. } = kind {
            self.calls += 1;
            if let Some(deadline) = deadline {
                self.timers.insert(deadline, WaiterTimer::Deadline(id));
            }
        }
        id
    }

    /// Removes a waiter with everything that it holds. Returns `None` if it is already gone.
    pub fn remove(&mut self, id: WaiterId, table: &mut QueueTable) -> Option<Kind> {
        self.all.get(&id)?;
        self.dequeue(id, table);
        self.pass_group_entry(id, table);
        let Registered {
            mut waiter,
            is_dependent,
            ..
        } = self.all.remove(&id)?;
        for need in waiter.needs().iter().filter(|_| is_dependent) {
            table[need.queue].remove_dependent(id, need);
        }
        waiter.release_remote_reservation(table);
        if let Kind::Call { deadline, .. } = waiter.kind() {
            self.calls -= 1;
            if let Some(deadline) = deadline {
                self.timers.remove(deadline, WaiterTimer::Deadline(id));
            }
        }
        (waiter.needs().iter()).for_each(|need| table.release(need.queue));
        Some(waiter.kind())
    }

    /// Puts an idle waiter in a queue, or parks it there behind an older member of its group.
    pub fn enqueue(&mut self, id: WaiterId, queue: QueueId, table: &mut QueueTable) {
        self.add_as_dependent(id, table);
        if let Some((remote, needs)) = self[id].remote() {
            remote.on_join(needs, queue, table);
        }
        match self.take_group_entry(id, queue, table) {
            true => self[id].enqueue(queue, table),
            false => self.park(id, queue, table),
        }
    }

    /// Makes a waiter idle and releases its local reservations. It keeps its rank and group entry.
    pub fn dequeue(&mut self, id: WaiterId, table: &mut QueueTable) {
        match self[id].dequeue(table) {
            State::Parked(queue) => self.groups.unpark(queue, self.member(id), id),
            State::BackingOff(until) => self.timers.remove(until, WaiterTimer::BackoffEnded(id)),
            State::Idle | State::Queued(_) | State::Ready(_) | State::Requesting => {}
        }
    }

    pub fn move_to(&mut self, id: WaiterId, queue: QueueId, table: &mut QueueTable) {
        self.dequeue(id, table);
        if self[id].is_rank_provisional() {
            self.rank_last(id);
        }
        self.enqueue(id, queue, table);
    }

    /// Takes a grouped waiter out of its queue, and reserves its tokens until its job takes them.
    pub fn mark_ready(&mut self, id: WaiterId, table: &mut QueueTable, now: Time) {
        self.dequeue(id, table);
        let waiter = &mut self[id];
        waiter.set_state(State::Ready(now));
        waiter.set_rank(waiter.rank(), false);
        waiter.reserve_when_ready(table, now);
    }

    /// Keeps a grouped waiter out of the queues for a while, because the store cannot serve it.
    pub fn back_off(&mut self, id: WaiterId, table: &mut QueueTable, now: Time) {
        self.add_as_dependent(id, table);
        self.pass_group_entry(id, table);
        let until = now + STORE_BACKOFF;
        self[id].set_state(State::BackingOff(until));
        self.timers.insert(until, WaiterTimer::BackoffEnded(id));
    }

    /// Passes the waiter's group entry, if it has one, to the next member of its group. That member
    /// joins at the back of the queue.
    pub fn pass_group_entry(&mut self, id: WaiterId, table: &mut QueueTable) {
        if let Some(queue) = self.registered(id).group_entry.take()
            && let Some(next) = self.groups.pass_entry(queue, self.member(id))
        {
            self.registered(next).group_entry = Some(queue);
            self.rank_last(next);
            self[next].enqueue(queue, table);
        }
    }

    pub fn next_timer(&self) -> Time {
        self.timers.next_due()
    }

    pub fn pop_due_timer(&mut self, now: Time) -> Option<WaiterTimer> {
        self.timers.pop_due(now).map(|(_, timer)| timer)
    }

    /// Returns false if an older member of the waiter's group has the group's entry in this queue.
    fn take_group_entry(&mut self, id: WaiterId, queue: QueueId, table: &mut QueueTable) -> bool {
        let Registered {
            waiter,
            group_entry,
            ..
        } = self.registered(id);
        let Some(member) = waiter.member().filter(|_| *group_entry != Some(queue)) else {
            return true;
        };
        self.pass_group_entry(id, table);
        match self.groups.take_entry(queue, member, id) {
            Admission::Refused => return false,
            Admission::Admitted => {}
            Admission::Replaced(younger) => {
                self.registered(younger).group_entry = None;
                if self.is_in_queue(younger, queue) {
                    // The group keeps its position in the queue.
                    self.dequeue(younger, table);
                    let rank = self[younger].rank().min(self[id].rank());
                    let waiter = &mut self[id];
                    waiter.set_rank(rank, waiter.is_rank_provisional());
                    self.park(younger, queue, table);
                }
            }
        }
        self.registered(id).group_entry = Some(queue);
        true
    }

    fn add_as_dependent(&mut self, id: WaiterId, table: &mut QueueTable) {
        let registered = self.registered(id);
        if !std::mem::replace(&mut registered.is_dependent, true) {
            for need in registered.waiter.needs() {
                table[need.queue].add_dependent(id, need);
            }
        }
    }

    fn park(&mut self, id: WaiterId, queue: QueueId, table: &mut QueueTable) {
        // Other servers would leave it tokens that it cannot ask for.
        self[id].release_remote_reservation(table);
        self[id].set_state(State::Parked(queue));
        self.groups.park(queue, self.member(id), id);
    }

    /// Gives a waiter a final rank, behind all other waiters of its priority.
    fn rank_last(&mut self, id: WaiterId) {
        self.counter += 1;
        let rank = Rank::new(self[id].rank().priority(), self.counter);
        self[id].set_rank(rank, false);
    }

    fn member(&self, id: WaiterId) -> GroupMember {
        let member = self[id].member();
        member.expect("only grouped waiters are parked or have a group entry")
    }

    fn registered(&mut self, id: WaiterId) -> &mut Registered {
        let registered = self.all.get_mut(&id);
        registered.expect("a waiter's id is not used after the waiter is removed")
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.all.is_empty() && self.groups.is_empty() && self.timers.is_empty() && self.calls == 0
    }
}

impl Index<WaiterId> for Waiters {
    type Output = Waiter;

    fn index(&self, id: WaiterId) -> &Waiter {
        &self.all[&id].waiter
    }
}

impl IndexMut<WaiterId> for Waiters {
    fn index_mut(&mut self, id: WaiterId) -> &mut Waiter {
        &mut self.registered(id).waiter
    }
}
