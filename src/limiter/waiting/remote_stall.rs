//! Keeps the waiters of different servers from waiting for each other in a cycle.
//!
//! A server plans from its cached buckets. They count every take that is in flight, although the
//! store may refuse it, and the remote reservations that the latest reading showed, although those
//! may rank below the waiter that is being planned for. So the waiter that all servers are leaving
//! tokens for may never ask for them, while every take that is sent is refused because of it.
//!
//! A waiter that has seen its tokens lie in the store for a while therefore asks for them anyway. The
//! store ranks all servers' waiters in one order, so it grants the first and refuses the others. If
//! the first is behind another waiter of its own server, that one has inherited its age, and asks.

use std::time::Duration;

use crate::bucket::Time;

/// This is many round trips, so an ordinary wait for another server's take ends well before it.
const MAX_STALL: Duration = Duration::from_millis(500);

/// The time since which only uncertain claims have kept a waiter from its tokens, if they have.
#[derive(Default)]
pub struct Stall(Option<Time>);

impl Stall {
    /// Records whether the waiter is stalled now. Returns true once it has been for too long.
    pub fn update(&mut self, is_stalled: bool, now: Time) -> bool {
        self.0 = is_stalled.then(|| self.0.unwrap_or(now));
        self.0.is_some_and(|since| now.since(since) >= MAX_STALL)
    }

    pub fn end(&mut self) {
        self.0 = None;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{
        bucket::Limit,
        limiter::{
            Claim,
            waiting::{QueueTable, WaitQueues},
        },
        store::{Change, Holder, Key, MemoryStore},
    };

    const STEP: Duration = Duration::from_millis(50);

    /// Has calls wait for one token each, of a full bucket that holds one. Each reading says that
    /// `reserved` tokens are for other servers, and no take is answered. Returns when each was sent.
    fn times_of_takes(calls: usize, reserved: u64) -> Vec<Duration> {
        let store = MemoryStore::new(1, |_| false);
        let table = QueueTable::new(Arc::default(), Arc::default(), Arc::default());
        let mut queues = WaitQueues::new(table, calls, true);
        let claims = [Claim {
            key: Key::new("key".into()),
            tokens: 1,
            headroom: 0,
            limit: Some(Limit::per_second(0.001, 1).into()),
        }];
        let (key, limit) = (&claims[0].key, claims[0].limit.as_ref());
        queues.table().retain(key, limit, Time::ZERO);
        let mut takes = Vec::new();
        for elapsed in (0..30).map(|steps| STEP * steps) {
            let now = Time::ZERO + elapsed;
            queues.table().invalidate(key, None, true);
            while queues.step(now) | queues.fire_timer(now) {}
            while let Some(request) = queues.next_request() {
                if let Change::Take { .. } = request.ops()[0].change {
                    takes.push(elapsed);
                    continue;
                }
                let mut outcome = store.apply(request.ops(), now).unwrap();
                outcome.readings[0].reserved = reserved;
                queues.complete(request, Ok(outcome), now);
            }
            for _ in (0..calls).filter(|_| elapsed.is_zero()) {
                (queues.add_call(
                    &claims,
                    &[None].into_iter().collect(),
                    (0, Holder::None),
                    None,
                    now,
                ))
                .unwrap();
            }
        }
        takes
    }

    #[test]
    fn a_waiter_asks_for_tokens_that_stay_reserved_and_unused() {
        assert_eq!(times_of_takes(1, 1), [MAX_STALL]);
    }

    #[test]
    fn waiters_ask_one_at_a_time_for_tokens_that_a_take_in_flight_does_not_get() {
        assert_eq!(times_of_takes(3, 0), [STEP, MAX_STALL, 2 * MAX_STALL]);
    }
}
