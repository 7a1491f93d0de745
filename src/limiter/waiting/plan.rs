//! Works out whether a waiter can take its tokens now, and otherwise in which queue it must wait.

use std::time::Duration;

use smallvec::SmallVec;

use super::{
    ids::QueueId,
    need::Need,
    passed_over::MAX_SLOT_RESERVATION,
    queue::{Counting, SlotShortage},
    queue_table::QueueTable,
    rank::Rank,
};
use crate::{bucket::Time, fault::Fault};

/// What a waiter should do now, according to the cached buckets.
pub enum Plan {
    Take(Take),
    /// The waiter's longest wait is for this queue's bucket.
    Wait {
        queue: QueueId,
        /// After this long the plan must be made again. It is `Duration::MAX` if only a release of
        /// slots can change the plan.
        wait: Duration,
        /// One of the waiter's buckets lacks slots, so it is unknown when the waiter is due.
        lacks_slots: bool,
    },
    Fail(Fault),
}

pub struct Take {
    /// The tokens to leave in each bucket, in the order of the waiter's needs.
    pub min_remaining: SmallVec<[u64; 2]>,
    pub lateness: Duration,
}

/// What a plan depends on, besides the buckets.
pub struct Planner<'a> {
    pub needs: &'a [Need],
    pub rank: Rank,
    pub is_rank_provisional: bool,
    /// The queue that the waiter is in.
    pub queue: Option<QueueId>,
    pub is_store_remote: bool,
}

impl Planner<'_> {
    pub fn plan(&self, counting: Counting, table: &mut QueueTable, now: Time) -> Plan {
        let lateness = (self.needs.iter())
            .map(|need| table[need.queue].lateness(self.is_store_remote, now))
            .max()
            .unwrap_or_default();
        let (mut min_remaining, mut longest, mut lacks_slots) = (SmallVec::new(), None, false);
        for need in self.needs {
            let is_current_queue = self.queue == Some(need.queue);
            let rank = match self.is_rank_provisional && !is_current_queue {
                true => Rank::last(self.rank.priority()),
                false => self.rank,
            };
            let availability =
                table[need.queue].availability(need, rank, (lateness, counting), now);
            min_remaining.push(availability.min_remaining);
            lacks_slots |= availability.slots != SlotShortage::None;
            // A waiter keeps the free slots of its queue from others, so it waits for the remaining
            // ones only if its tokens will be there soon.
            let (order, wait) = match availability.slots {
                SlotShortage::None => (availability.wait, availability.wait),
                SlotShortage::SomeFree => {
                    (availability.wait.max(MAX_SLOT_RESERVATION), Duration::MAX)
                }
                SlotShortage::NoneFree => (Duration::MAX, Duration::MAX),
            };
            // Of two equal waits, the one for the current queue wins, so the waiter stays there.
            longest = longest.max(Some((order, is_current_queue, need.queue, wait)));
        }
        // In a bucket that has nothing to give, the waiter delays nobody. Staying there keeps a whole
        // queue from moving each time that a slot is taken.
        if let (true, Some(queue)) = (lacks_slots, self.queue)
            && let Some(wait) = table[queue].exhausted_for(now)
        {
            longest = Some((wait, true, queue, wait));
        }
        match longest {
            Some((.., queue, wait)) if !wait.is_zero() => Plan::Wait {
                queue,
                wait,
                lacks_slots,
            },
            _ => Plan::Take(Take {
                min_remaining,
                lateness,
            }),
        }
    }
}
