//! Scenarios for two servers at different distances from their store, with no random faults.

use std::time::Duration;

use fastrand::Rng;

use super::{HANDLERS, KEYS, ServerId, World, callers::Call, for_each_seed};
use crate::{
    bucket::{Limit, Time},
    dispatch::JobSpec,
    limiter::Claim,
    store::{Change, Holder, Key},
};

pub(super) const NEAR: ServerId = 0;
pub(super) const FAR: ServerId = 1;
/// A seed only varies the distances, the limit and the timers' lateness, so a few are enough.
pub(super) const SEEDS: u64 = 8;
pub(super) const SECOND: Duration = Duration::from_secs(1);
/// This is enough for several round trips, and far less than any wait for tokens that it is
/// compared with.
pub(super) const MOMENT: Duration = Duration::from_millis(200);

/// Returns two servers whose key 0 has this limit, and has just been emptied.
pub(super) fn two_servers(mut rng: Rng, limit: Limit) -> World {
    let round_trips = [rng.u64(500..3000), rng.u64(10_000..30_000)];
    let round_trips = round_trips.map(|micros| [Duration::from_micros(micros); KEYS]);
    let mut world = World::new(rng, round_trips.into());
    world.limits[0] = limit.into();
    world.acquire(NEAR, limit.capacity(), 0);
    world.run_for(Duration::from_millis(3));
    world
}

/// Returns two servers that compete for a bucket which holds two round trips of its rate, as
/// docs/redis.md asks.
pub(super) fn competing_servers(mut rng: Rng) -> World {
    let limit = Limit::per_second(f64::from(rng.u32(10..60)), rng.u64(4..10));
    two_servers(rng, limit)
}

impl World {
    pub(super) fn acquire(&mut self, server: ServerId, tokens: u64, priority: i32) {
        self.start_call(server, self.call(tokens, priority));
    }

    pub(super) fn call(&self, tokens: u64, priority: i32) -> Call {
        let claim = Claim {
            key: Key::new("0".into()),
            tokens,
            headroom: 0,
            limit: Some(self.limits[0].clone()),
        };
        Call {
            claims: vec![claim],
            priority,
            waits: true,
            deadline: None,
            holder: Holder::None,
        }
    }

    /// Keeps the given number of calls for one token open on each server, while the bucket refills
    /// `tokens`. Returns the tokens that each server got meanwhile.
    fn compete(&mut self, calls: [usize; 2], priorities: [i32; 2], tokens: u32) -> [u64; 2] {
        let (start, (refill, _)) = (self.now, self.limits[0].refill_times(1));
        while self.now < start + refill * tokens {
            for server in [NEAR, FAR] {
                for _ in self.servers[server].calls.len()..calls[server] {
                    self.acquire(server, 1, priorities[server]);
                }
            }
            self.run_for(refill);
        }
        [NEAR, FAR].map(|server| self.granted_since(server, start))
    }

    pub(super) fn granted_since(&self, server: ServerId, start: Time) -> u64 {
        (self.ledger.grants(0).iter())
            .filter(|grant| grant.server == server && grant.time > start)
            .map(|grant| grant.tokens)
            .sum()
    }
}

#[test]
fn w6_servers_with_waiters_get_equal_shares_of_the_whole_rate() {
    for_each_seed(SEEDS, |rng| {
        let mut world = competing_servers(rng);
        for calls in [[8, 8], [30, 8]] {
            let shares = world.compete(calls, [0, 0], 100);
            assert!(shares.iter().all(|&share| share >= 40), "{shares:?}");
        }
        world.finish();
    });
}

#[test]
fn w6_an_old_waiter_for_headroom_does_not_put_its_servers_other_waiters_first() {
    for_each_seed(SEEDS, |rng| {
        let mut world = competing_servers(rng);
        let mut call = world.call(1, 0);
        call.claims[0].headroom = world.limits[0].capacity() - 1;
        world.start_call(NEAR, call);
        let shares = world.compete([9, 8], [0, 0], 100);
        // The shares are not equal, since the age still counts whenever the bucket is nearly full.
        assert!(shares.iter().all(|&share| share >= 30), "{shares:?}");
        world.finish();
    });
}

#[test]
fn w6_a_higher_priority_on_either_server_goes_first() {
    for_each_seed(SEEDS, |mut rng| {
        for (urgent, priorities) in [(NEAR, [1, 0]), (FAR, [0, 1])] {
            let mut world = competing_servers(rng.fork());
            let shares = world.compete([8, 8], priorities, 100);
            assert!(shares[urgent] >= 90, "{shares:?} at {priorities:?}");
            world.finish();
        }
    });
}

#[test]
fn w6_small_claims_on_one_server_do_not_starve_a_large_claim_on_the_other() {
    for_each_seed(SEEDS, |rng| {
        let mut world = competing_servers(rng);
        let capacity = world.limits[0].capacity();
        world.compete([8, 0], [0, 0], 5);
        world.acquire(FAR, capacity, 0);
        assert_eq!(
            world.compete([8, 0], [0, 0], 3 * capacity as u32)[FAR],
            capacity
        );
        world.finish();
    });
}

/// Returns two servers, of which the near one has a call that only waits because of an earlier
/// and larger claim on the far one. That claim has eight more seconds to wait.
fn one_waits_behind_the_other(rng: Rng) -> World {
    let mut world = two_servers(rng, Limit::per_second(1.0, 10));
    world.acquire(FAR, 10, 0);
    world.run_for(SECOND);
    world.acquire(NEAR, 1, 0);
    world.run_for(SECOND);
    assert_eq!(world.calls(), 2, "the later call overtook the earlier one");
    world
}

#[test]
fn w3_a_cancelled_call_lets_the_other_server_move_up_at_once() {
    for_each_seed(SEEDS, |rng| {
        let mut world = one_waits_behind_the_other(rng);
        world.cancel_a_call(FAR);
        world.run_for(MOMENT);
        assert_eq!(world.calls(), 0);
        world.finish();
    });
}

#[test]
fn w6_the_reservations_of_a_dead_server_do_not_count() {
    for_each_seed(SEEDS, |rng| {
        let mut world = one_waits_behind_the_other(rng);
        world.break_the_link(SECOND);
        world.run_for(MOMENT);
        assert_eq!(world.servers[NEAR].calls.len(), 0);
        world.finish();
    });
}

#[test]
fn w6_a_refund_reaches_the_waiters_of_the_other_server_at_once() {
    for_each_seed(SEEDS, |rng| {
        let mut world = one_waits_behind_the_other(rng);
        world.change_bucket(NEAR, 0, Change::Adjust(10));
        world.run_for(MOMENT);
        assert_eq!(world.servers[FAR].calls.len(), 0);
    });
}

#[test]
fn b3_a_call_that_ends_during_its_round_trip_is_granted_or_not_charged() {
    for_each_seed(SEEDS, |mut rng| {
        // The token is there after 100 ms, and the times step through the round trip that follows.
        for end in (90..150).step_by(5).map(Duration::from_millis) {
            let mut world = two_servers(rng.fork(), Limit::per_second(10.0, 1));
            let call = Call {
                deadline: Some(Time::ZERO + end),
                ..world.call(1, 0)
            };
            world.start_call(FAR, call);
            world.finish();

            let mut world = two_servers(rng.fork(), Limit::per_second(10.0, 1));
            world.acquire(FAR, 1, 0);
            world.run_until(Time::ZERO + end);
            world.cancel_a_call(FAR);
            world.finish();
        }
    });
}

/// The job has to borrow a slot once its tokens are ready. Meanwhile the call behind it learns of the
/// other server's reservation, which goes before that call but after the job.
#[test]
fn w6_a_job_is_not_held_up_by_a_reservation_that_ranks_below_it() {
    for_each_seed(4 * SEEDS, |rng| {
        let mut world = two_servers(rng, Limit::per_second(8.0, 8));
        world.add_worker(NEAR, HANDLERS.map(String::from).into(), 1);
        let spec = JobSpec {
            claims: world.call(8, 0).claims,
            priority: 1,
            // A retry would need the tokens again.
            task_timeout: None,
            ..world.job_spec()
        };
        world.open_job(FAR, spec, 1);
        world.run_for(2 * MOMENT);
        world.acquire(NEAR, 1, 0);
        world.acquire(FAR, 1, -1);
        world.run_for(2 * SECOND);
        assert_eq!((world.jobs.len(), world.calls()), (0, 0));
        world.finish();
    });
}

#[test]
fn w3_an_item_whose_worker_leaves_during_its_take_keeps_its_jobs_own_token() {
    for_each_seed(SEEDS, |rng| {
        let mut world = two_servers(rng, Limit::per_second(1000.0, 10));
        world.max_item_claims = 0;
        let spec = JobSpec {
            claims: world.call(1, 0).claims,
            rate_limit: Some("1/hour".parse().unwrap()),
            task_timeout: None,
            ..world.job_spec()
        };
        world.open_job(FAR, spec, 1);
        world.run_for(SECOND);
        world.add_worker(FAR, HANDLERS.map(String::from).into(), 1);
        world.run_for(Duration::from_millis(1));
        world.remove_workers();
        world.run_for(MOMENT);
        world.add_worker(FAR, HANDLERS.map(String::from).into(), 1);
        world.run_for(SECOND);
        assert_eq!(world.succeeded_items, 1);
    });
}

#[test]
fn j1_a_task_that_the_other_server_bounces_runs_later() {
    for_each_seed(SEEDS, |rng| {
        let mut world = two_servers(rng, Limit::per_second(100.0, 10));
        world.min_task_time = Duration::from_millis(1);
        // A bounce that counted as an attempt or as a lost worker would fail the item.
        let job = |world: &mut World| JobSpec {
            claims: Vec::new(),
            task_timeout: None,
            max_worker_losses: 0,
            ..world.job_spec()
        };
        world.add_worker(FAR, HANDLERS.map(String::from).into(), 1);
        let spec = job(&mut world);
        world.open_job(NEAR, spec, 1);
        while !world.link.has_task_in_flight() {
            assert!(world.now < Time::ZERO + SECOND, "no slot was lent");
            world.run_for(Duration::from_micros(500));
        }

        // The lender takes its slot back, and fills it with a task of its own that does not end.
        world.start_outage(FAR, SECOND);
        let spec = job(&mut world);
        world.open_job(FAR, spec, 1);
        while world.answer_running_tasks_at(Time::NEVER) == 0 {
            assert!(world.link.is_cut_off(FAR), "the slot was not taken back");
            world.run_for(Duration::from_micros(500));
        }
        world.run_for(2 * SECOND);
        assert_eq!(world.link.bounces(), 1);

        world.answer_running_tasks_at(world.now);
        world.run_for(SECOND);
        assert_eq!((world.jobs.len(), world.succeeded_items), (0, 2));
        world.finish();
    });
}
