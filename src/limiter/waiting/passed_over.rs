//! Keeps a waiter that needs slots from starving, without letting it hold up other callers.
//!
//! Nobody knows when a slot will be free, so a waiter normally reserves nothing while it lacks one,
//! and reserves no slot while it waits for tokens. It can then lose whichever of the two came first,
//! again and again. A waiter that has to return to a queue because a later caller took its place is
//! *passed over* there. It may then reserve everything, but only for one second in any ten. The same bound holds
//! for each queue, so that one tenant's many waiters cannot take turns at it.

use std::time::Duration;

use smallvec::SmallVec;

use super::{ids::QueueId, rank::Rank};
use crate::bucket::Time;

pub const MAX_SLOT_RESERVATION: Duration = Duration::from_secs(1);
/// Slots are reserved for at most one part in this many of the time.
const PERIODS_BETWEEN: u32 = 10;
/// Slots are reserved from this long before the tokens are due, which leaves time for a late timer.
const LEAD: Duration = Duration::from_millis(900);

/// What a queue remembers of the waiters that its bucket has served.
#[derive(Default)]
pub struct ServedWaiters {
    count: u64,
    last: Option<Rank>,
    /// No waiter in this queue may start to reserve slots before this time.
    next_slot_reservation: Time,
}

impl ServedWaiters {
    pub fn record(&mut self, rank: Rank) {
        (self.count, self.last) = (self.count + 1, Some(rank));
    }
}

/// One waiter's history.
#[derive(Default)]
pub struct PassedOver {
    /// Each queue that the waiter has left, with the number of waiters that it had served by then.
    left: SmallVec<[(QueueId, u64); 1]>,
    /// The bucket of the queue that the waiter left last has a concurrency limit.
    last_left_has_slots: bool,
    /// The queues that the waiter has been passed over in.
    queues: SmallVec<[QueueId; 1]>,
    /// When the waiter last started to reserve slots, and the queue that it was in.
    reserved: Option<(Time, QueueId)>,
}

impl PassedOver {
    pub fn has_happened(&self) -> bool {
        !self.queues.is_empty()
    }

    pub fn on_leave(&mut self, queue: QueueId, served: &ServedWaiters, has_slots: bool) {
        self.left.retain(|(other, _)| *other != queue);
        self.left.push((queue, served.count));
        self.last_left_has_slots = has_slots;
    }

    pub fn on_join(&mut self, queue: QueueId, served: &ServedWaiters, rank: Rank) {
        if let Some(&(_, count)) = self.left.iter().find(|(other, _)| *other == queue) {
            let went_to_earlier = served.count > count && served.last.is_some_and(|it| it < rank);
            if !went_to_earlier && !self.queues.contains(&queue) {
                self.queues.push(queue);
            }
        }
    }

    /// Returns when the waiter's latest reservation of slots ends.
    pub fn slots_until(&self) -> Time {
        (self.reserved).map_or(Time::ZERO, |(start, _)| start + MAX_SLOT_RESERVATION)
    }

    /// Starts to reserve slots for a waiter at the front of `queue`, if it may. `due` is unknown if it
    /// waits for a slot there. Returns when to call this again.
    pub fn try_reserve_slots(
        &mut self,
        queue: QueueId,
        due: Option<Time>,
        served: &mut ServedWaiters,
        now: Time,
    ) -> Time {
        // A reservation that ends when the tokens come is far more likely to succeed than one that
        // waits for a release, so a waiter that alternates between the two saves its time for that.
        if !self.queues.contains(&queue) || (due.is_none() && !self.last_left_has_slots) {
            return Time::NEVER;
        }
        let period = MAX_SLOT_RESERVATION * PERIODS_BETWEEN;
        let allowed = (self.reserved.map_or(Time::ZERO, |(last, _)| last + period))
            .max(served.next_slot_reservation);
        let start = due.map_or(now, |due| due.saturating_sub(LEAD).max(now));
        if start < allowed {
            return Time::NEVER;
        } else if start > now {
            return start;
        }
        self.reserved = Some((now, queue));
        served.next_slot_reservation = now + period;
        Time::NEVER
    }

    /// Charges `queue` only for the time that the waiter's reservation has lasted, if it was made there.
    pub fn on_granted(&self, queue: QueueId, served: &mut ServedWaiters, now: Time) {
        if let Some((start, _)) = self.reserved.filter(|&(_, made_in)| made_in == queue)
            && now < start + MAX_SLOT_RESERVATION
        {
            served.next_slot_reservation = start + now.since(start) * PERIODS_BETWEEN;
        }
    }
}
