//! The busiest inputs that have concurrency limits.

use std::{sync::Arc, time::Duration};

use super::{SIZES, World, assert_bounded};
use crate::{
    bucket::Time,
    limiter::Claim,
    store::{Change, Holder, Key, Lease, LeaseOwner, Op},
};

fn slot(key: &str, count: usize) -> Claim {
    Claim {
        key: Key::new(key.into()),
        tokens: 1,
        headroom: 0,
        limit: Some(format!("{count} concurrent").parse().unwrap()),
    }
}

/// Each lease expires a second after the one with the previous number.
fn lease(number: usize) -> Holder {
    Holder::Lease(Arc::new(Lease {
        id: number.to_string().into(),
        ttl: Duration::from_secs(1 + number as u64),
        owner: LeaseOwner::ANONYMOUS,
        claims: 0,
        call: 1,
    }))
}

impl World {
    /// Releases a lease on one key, as the engine does.
    fn release(&mut self, number: usize, key: &str) {
        let op = Op::without_limits(Key::new(key.into()), Change::ReleaseLease, lease(number));
        self.store.apply_one(&op, self.now).unwrap();
        self.act(|it| it.queues().table().invalidate(&op.key, None, true));
    }

    /// Starts a call that is granted at once.
    fn hold(&mut self, number: usize, claim: Claim) {
        self.enqueue_as(lease(number), &[claim], 1);
        assert_eq!(self.finished(None), 1);
    }
}

/// Checks that the work of a whole scenario grows hardly faster than its size.
#[track_caller]
fn assert_linear(scenario: impl Fn(&mut World, usize)) {
    let [small, large] = SIZES.map(|size| {
        let mut world = World::new();
        scenario(&mut world, size);
        (world.most_work, world.total_work / size as u64)
    });
    assert!(
        large.0 < 2 * small.0 && large.1 < 2 * small.1,
        "{small:?} grew to {large:?}"
    );
}

#[test]
fn each_release_or_expiry_of_many_leases_serves_one_of_many_waiters() {
    assert_linear(|world, size| {
        let claims = [slot("k", size / 2)];
        (0..size).for_each(|number| world.enqueue_as(lease(number), &claims, 0));
        assert_eq!(world.finished(None), size / 2);
        for number in 0..size / 2 {
            match number % 2 {
                0 => world.release(number, "k"),
                _ => {
                    world.now = Time::ZERO + Duration::from_secs(1 + number as u64);
                    world.act(|_| {});
                }
            }
            assert_eq!(world.finished(None), 1);
        }
    });
}

#[test]
fn a_reset_frees_many_slots_at_once() {
    assert_bounded(|world, size| {
        let claims = [slot("k", size / 2)];
        (0..size).for_each(|number| world.enqueue_as(lease(number), &claims, 0));
        assert_eq!(world.finished(None), size / 2);
        let reset = Op::without_limits(&claims[0].key, Change::Reset, Holder::None);
        world.store.apply_one(&reset, world.now).unwrap();
        world.act(|it| it.queues().table().invalidate(reset.key, None, true));
        assert_eq!(world.finished(None), size / 2);
    });
}

#[test]
fn many_waiters_need_slots_of_two_keys_that_are_freed_one_after_the_other() {
    assert_linear(|world, size| {
        let claims = [slot("a", 1), slot("b", 1)];
        (0..size).for_each(|number| world.enqueue_as(lease(number), &claims, 0));
        for number in 0..size {
            assert_eq!(world.finished(None), 1);
            world.release(number, "a");
            world.release(number, "b");
        }
    });
}

/// Callers of one key keep taking the slot that the waiters are not queued for, so that the waiters'
/// bottleneck changes in every round.
#[test]
fn the_bottleneck_of_many_waiters_alternates_between_two_keys() {
    assert_bounded(|world, size| {
        let claims = [slot("a", 1), slot("b", 1)];
        world.hold(size, claims[0].clone());
        (0..size).for_each(|number| world.enqueue_as(lease(number), &claims, 0));
        for round in 0..4 {
            world.hold(size + round + 1, claims[(round + 1) % 2].clone());
            world.release(size + round, claims[round % 2].key.as_str());
            assert_eq!(world.finished(None), 0);
        }
        world.release(size + 4, "a");
        assert_eq!(world.finished(None), 1);
    });
}

#[test]
fn a_worker_whose_tasks_hold_many_slots_is_lost() {
    assert_bounded(|world, size| {
        world.job("h", size, |_| vec![slot("k", size / 2)]);
        for _ in 0..2 {
            let worker = world.worker("h", size);
            assert_eq!(world.tasks(worker).len(), size / 2);
            world.act(|it| it.workers().remove(worker));
        }
    });
}
