//! Scenarios for two servers whose waiters claim several keys, with no random faults.

use std::time::Duration;

use fastrand::Rng;

use super::{
    HANDLERS, KEYS, World,
    callers::Call,
    for_each_seed,
    limits::Kinds,
    two_servers::{FAR, MOMENT, NEAR, SECOND, SEEDS, competing_servers, two_servers},
};
use crate::{bucket::Limit, limit::Limits, limiter::Claim, store::Key};

/// Crowds two servers that are far from their store with calls and jobs, which must all finish.
fn crowd_servers(mut rng: Rng, limit: fn(&mut Rng) -> Limits) {
    let round_trips = [(); 2].map(|()| [Duration::from_micros(rng.u64(15_000..30_000)); KEYS]);
    let mut world = World::new(rng, round_trips.into());
    world.kinds = Kinds::All;
    world.limits.fill_with(|| limit(&mut world.rng));
    for server in [NEAR, FAR] {
        world.add_worker(server, HANDLERS.map(String::from).into(), 3);
    }
    for _ in 0..6 {
        for server in [NEAR, FAR] {
            let (spec, pause) = (world.job_spec(), world.random_delay(50));
            world.open_job(server, spec, 10);
            world.make_a_call(true);
            world.run_for(pause);
        }
    }
    world.finish();
}

/// Each bucket holds one token, so any take in flight or any reservation holds up all other waiters.
#[test]
fn w6_waiters_for_overlapping_buckets_do_not_wait_for_each_other_forever() {
    for_each_seed(2 * SEEDS, |rng| {
        crowd_servers(rng, |rng| {
            Limit::per_second(f64::from(rng.u32(10..60)), 1).into()
        });
    });
}

#[test]
fn l7_waiters_for_overlapping_slots_and_windows_all_hear_of_their_turn() {
    for_each_seed(2 * SEEDS, |rng| {
        crowd_servers(rng, |rng| Kinds::All.random(rng))
    });
}

#[test]
fn w6_endless_calls_on_overlapping_keys_do_not_starve_the_other_server() {
    for_each_seed(SEEDS, |rng| {
        let mut world = competing_servers(rng);
        let limit = world.limits[0].clone();
        world.limits.fill(limit);
        let (start, (refill, _)) = (world.now, world.limits[0].refill_times(1));
        for _ in 0..200 {
            for _ in world.servers[NEAR].calls.len()..12 {
                let (mut call, first) = (world.call(1, 0), world.rng.usize(..3));
                let claim = |key: usize| Claim {
                    key: Key::new((key % 3).to_string()),
                    ..call.claims[0].clone()
                };
                call.claims = vec![claim(first), claim(first + 1)];
                world.start_call(NEAR, call);
            }
            for _ in world.servers[FAR].calls.len()..4 {
                world.acquire(FAR, 1, 0);
            }
            world.run_for(refill);
        }
        let share = world.granted_since(FAR, start);
        assert!(share >= 80, "{share} of 200");
        world.finish();
    });
}

/// Returns two servers, of which the near one has a call that has waited long on key 1, for headroom
/// that it will not get. Also returns a call for one token of both keys, which need not wait for that.
fn old_waiter_on_another_key(rng: Rng, limit: Limit) -> (World, Call) {
    let mut world = two_servers(rng, limit);
    let claim = |tokens, headroom| Claim {
        key: Key::new("1".into()),
        tokens,
        headroom,
        limit: Some("1000/day burst 1000".parse().unwrap()),
    };
    for claims in [vec![claim(500, 0)], vec![claim(1, 900)]] {
        world.start_call(
            NEAR,
            Call {
                claims,
                ..world.call(1, 0)
            },
        );
        world.run_for(10 * SECOND);
    }
    let mut call = world.call(1, 0);
    call.claims.push(claim(1, 0));
    (world, call)
}

#[test]
fn w6_an_old_waiter_on_another_key_does_not_let_its_server_starve_a_large_claim() {
    for_each_seed(SEEDS, |rng| {
        let (mut world, call) = old_waiter_on_another_key(rng, Limit::per_second(1.0, 5));
        world.acquire(FAR, 5, 0);
        world.run_for(MOMENT);
        world.acquire(FAR, 5, 0);
        world.run_for(2 * SECOND);
        for _ in 0..20 {
            let claims = call.claims.clone();
            world.start_call(
                NEAR,
                Call {
                    claims,
                    ..world.call(1, 0)
                },
            );
        }
        // One call may inherit the old waiter's age, and take a token first.
        world.run_for(4 * SECOND + MOMENT);
        assert_eq!(world.servers[FAR].calls.len(), 0);
    });
}

#[test]
fn w6_an_old_waiter_for_headroom_on_two_keys_does_not_put_its_server_first() {
    for_each_seed(SEEDS, |rng| {
        let mut world = competing_servers(rng);
        let limit = world.limits[0].clone();
        let (start, (refill, _)) = (world.now, limit.refill_times(1));
        let on_keys = |world: &World, keys: &[usize], headroom| {
            let mut call = world.call(1, 0);
            let claim = |key: &usize| Claim {
                key: Key::new(key.to_string()),
                headroom,
                ..call.claims[0].clone()
            };
            call.claims = keys.iter().map(claim).collect();
            call
        };
        world.limits[1] = limit.clone();
        world.start_call(NEAR, on_keys(&world, &[0, 1], limit.capacity() - 1));
        for _ in 0..200 {
            for server in [NEAR, FAR] {
                for _ in world.servers[server].calls.len()..12 {
                    let key = world.rng.usize(..2);
                    world.start_call(server, on_keys(&world, &[key], 0));
                }
            }
            world.run_for(refill);
        }
        let share = world.granted_since(FAR, start);
        assert!(share >= 50, "{share} of 200");
        world.finish();
    });
}
