//! Scenarios for slots on two servers that take longer than the random ones, with no random faults.

use std::time::Duration;

use fastrand::Rng;

use super::{HANDLERS, KEYS, World, callers::Call, for_each_seed, limits::Kinds};
use crate::{bucket::Time, dispatch::JobSpec};

const SEEDS: u64 = 4;
const SECOND: Duration = Duration::from_secs(1);

/// Returns two servers. The first has a task that does not end, and that holds the only slot of key 0.
/// A call on the server `waiting_on` waits for that slot.
fn call_behind_a_task(mut rng: Rng, waiting_on: usize) -> World {
    let round_trips = [(); 2].map(|()| [Duration::from_micros(rng.u64(500..30_000)); KEYS]);
    let mut world = World::new(rng, round_trips.into());
    (world.kinds, world.max_item_claims) = (Kinds::All, 0);
    world.min_task_time = Duration::from_millis(1);
    world.limits[0] = "1 concurrent".parse().unwrap();
    world.add_worker(0, HANDLERS.map(String::from).into(), 1);
    let spec = JobSpec {
        claims: world.call(1, 0).claims,
        task_timeout: None,
        ..world.job_spec()
    };
    world.open_job(0, spec, 1);
    while world.answer_running_tasks_at(Time::NEVER) == 0 {
        assert!(world.now < Time::ZERO + SECOND, "the task did not start");
        world.run_for(Duration::from_micros(500));
    }
    let call = world.call(1, 0);
    let holder = world.new_lease(&call.claims);
    world.start_call(waiting_on, Call { holder, ..call });
    world.run_for(SECOND);
    assert_eq!(world.calls(), 1);
    world
}

#[test]
fn l7_l10_a_long_attempt_keeps_its_slot_and_its_end_wakes_either_server() {
    for_each_seed(SEEDS, |mut rng| {
        for waiting_on in [0, 1] {
            let mut world = call_behind_a_task(rng.fork(), waiting_on);
            world.run_for(100 * SECOND);
            assert_eq!(world.calls(), 1);
            world.answer_running_tasks_at(world.now);
            world.run_for(SECOND / 5);
            assert_eq!(world.calls(), 0);
            world.finish();
        }
    });
}

#[test]
fn l10_the_slots_of_a_dead_server_are_free_within_30_seconds() {
    for_each_seed(SEEDS, |rng| {
        let mut world = call_behind_a_task(rng, 1);
        let running = world.random_delay(20_000);
        world.run_for(running);
        // To the other server and to the store, this is the same as dying.
        world.store.unreachable_from = Some(0);
        world.break_the_link(60 * SECOND);
        world.cancel_a_job();
        world.remove_workers();
        world.run_for(15 * SECOND);
        assert_eq!(world.calls(), 1);
        world.run_for(15 * SECOND);
        assert_eq!(world.calls(), 0);
    });
}

#[test]
fn l7_a_waiter_gets_a_free_slot_although_its_server_failed_to_read_the_key() {
    for_each_seed(SEEDS, |rng| {
        let mut world = call_behind_a_task(rng, 1);
        world.store.unreachable_from = Some(1);
        world.answer_running_tasks_at(world.now);
        world.run_for(SECOND / 5);
        world.store.unreachable_from = None;
        world.run_for(2 * SECOND);
        assert_eq!(world.calls(), 0);
        world.finish();
    });
}
