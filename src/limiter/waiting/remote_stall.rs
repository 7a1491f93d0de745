//! Keeps the waiters of different servers from waiting for each other in a cycle.
//!
//! A server plans from its cached buckets. They count every take that is in flight, although the
//! store may refuse it, and the remote reservations in the latest reading, although some of those may
//! go after the waiter that is being planned for. So the waiter that all servers are leaving tokens
//! for may never ask for them, while every take that is sent is refused because of it.
//!
//! A waiter is *stalled* while it is first in line and its buckets have its tokens. Once it has been
//! for too long, it is *overdue*, and does one of two things:
//!
//! - It asks the store anyway. The store orders the waiters of all servers, so it grants the first.
//! - If an earlier waiter of its own server has reserved the tokens, it lends that waiter its age, so
//!   that the other servers let that waiter go first.

use std::time::Duration;

use crate::bucket::Time;

/// This is many round trips, so an ordinary wait for another server's take ends well before it.
const FIRST_TIMEOUT: Duration = Duration::from_millis(500);
/// Each refusal doubles the timeout, up to 32 s, so that a long wait behind a large claim stays cheap.
const MAX_DOUBLINGS: u8 = 6;

#[derive(Default)]
pub struct Stall {
    /// When the waiter is overdue, if it is stalled.
    deadline: Option<Time>,
    doublings: u8,
}

impl Stall {
    pub fn update(&mut self, is_stalled: bool, now: Time) {
        if is_stalled {
            let timeout = FIRST_TIMEOUT * (1 << self.doublings);
            self.deadline.get_or_insert(now + timeout);
        } else {
            *self = Self::default();
        }
    }

    pub fn is_overdue(&self, now: Time) -> bool {
        self.deadline.is_some_and(|deadline| deadline <= now)
    }

    /// Returns when the waiter will become overdue.
    pub fn next_timer(&self, now: Time) -> Time {
        (self.deadline.filter(|&deadline| deadline > now)).unwrap_or(Time::NEVER)
    }

    pub fn on_take_sent(&mut self, now: Time) {
        self.doublings = MAX_DOUBLINGS.min(self.doublings + u8::from(self.is_overdue(now)));
        self.deadline = None;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{
        limiter::{
            Claim,
            waiting::{QueueTable, WaitQueues},
        },
        store::{Change, Holder, Key, MemoryStore},
    };

    /// Has calls wait 70 s for the one token of a slow bucket. If `is_reserved`, the store
    /// refuses each take because of another server. Otherwise it answers none. Returns the
    /// milliseconds at which takes were sent.
    fn times_of_takes(calls: usize, is_reserved: bool) -> Vec<u128> {
        let store = MemoryStore::new(1, |_| false);
        let table = QueueTable::new(Arc::default(), Arc::default(), Arc::default());
        let mut queues = WaitQueues::new(table, calls, true);
        let claims = [Claim {
            key: Key::new("key".into()),
            tokens: 1,
            headroom: 0,
            limit: Some("1/day".parse().unwrap()),
        }];
        let (mut takes, mut now, no_reading) = (Vec::new(), Time::ZERO, vec![None].into());
        for _ in 0..calls {
            (queues.add_call(&claims, &no_reading, (0, Holder::None), None, now)).unwrap();
        }
        while now < Time::ZERO + Duration::from_secs(70) {
            while queues.step(now) || queues.fire_timer(now) {}
            let Some(request) = queues.next_request() else {
                now = queues.next_timer();
                continue;
            };
            let mut read = request.ops()[0].clone();
            let change = std::mem::replace(&mut read.change, Change::Read);
            let is_take = matches!(change, Change::Take { .. });
            let counts_reservations = is_take || matches!(change, Change::Reserve { .. });
            takes.extend(is_take.then(|| now.since(Time::ZERO).as_millis()));
            let mut outcome = store.apply(&[read], now).unwrap();
            outcome.granted = !is_take;
            outcome.readings[0].reserved = u64::from(is_reserved && counts_reservations);
            if is_reserved || !is_take {
                queues.complete(request, Ok(outcome), now);
            }
        }
        takes
    }

    #[test]
    fn a_waiter_asks_less_and_less_often_for_tokens_that_stay_reserved_and_unused() {
        let takes = times_of_takes(1, true);
        assert_eq!(takes, [0, 500, 1500, 3500, 7500, 15_500, 31_500, 63_500]);
    }

    #[test]
    fn waiters_ask_one_at_a_time_for_tokens_that_a_take_in_flight_does_not_get() {
        assert_eq!(times_of_takes(3, false), [0, 500, 1000]);
    }
}
