//! How servers share windows and slots, and the bounds on leases.

use std::{sync::Arc, time::Duration};

use super::{LatestTime, MAX_LEASES, Script, lease, reserve, take, take_many, waiter};
use crate::{
    bucket::Time,
    fault::Reason,
    store::{Change, Holder, Lease, LeaseOwner, RemoteRank, redis::is_store_failure},
};

const HOUR: u64 = 3_600_000;

#[test]
#[ignore = "needs redis-server"]
fn the_server_that_asks_first_gets_only_its_share_of_a_window() {
    for limits in ["90/s fixed", "90/s sliding", "90/s calendar"] {
        let mut script = Script::with_limits(limits);
        script.apply_one(1, take_many(90, RemoteRank::default()));
        let mut grants = [0; 3];
        for _ in 0..=10 {
            for (server, granted) in (1..).zip(&mut grants) {
                let takes = (1..=90).map(|n| script.op(take(waiter(*granted + n)), Holder::None));
                let readings = script.apply_each(server, &takes.collect::<Vec<_>>());
                *granted += readings
                    .iter()
                    .flatten()
                    .filter(|it| !it.insufficient)
                    .count() as u64;
                script.advance(1);
                script.apply_one(server, reserve(waiter(*granted + 1)));
            }
            script.advance(1000);
        }
        assert!(
            grants.iter().all(|it| (280..=320).contains(it)),
            "{limits}: {grants:?}"
        );
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_released_slot_goes_to_the_server_that_has_waited_longest() {
    let mut script = Script::with_limits("1 concurrent");
    script.apply_as(1, take(waiter(1)), lease("first", HOUR));
    for server in [2, 1] {
        script.apply_one(server, reserve(waiter(2)));
        script.advance(60_000);
    }
    script.apply_as(1, Change::RenewLease, lease("first", HOUR));
    assert!(!script.has_published());
    script.apply_as(1, Change::ReleaseLease, lease("first", HOUR));
    assert!(script.has_published());
    assert!(
        script
            .apply_as(1, take(waiter(2)), lease("next", HOUR))
            .insufficient
    );
    assert!(
        !script
            .apply_as(1, take(waiter(0)), Holder::SkipsSlots)
            .holds_lease
    );
    assert!(
        script
            .apply_as(2, take(waiter(2)), lease("older", 100))
            .holds_lease
    );
    // The first server has to learn when this lease expires.
    assert!(script.has_published());
}

#[test]
#[ignore = "needs redis-server"]
fn a_reservation_that_is_not_taken_up_lapses_and_its_server_is_told() {
    let mut script = Script::with_limits("1 concurrent");
    script.apply_as(1, take(waiter(1)), lease("first", HOUR));
    let renewal = script.apply_one(2, reserve(waiter(1))).reserved_until;
    assert!(renewal > script.now + Duration::from_millis(HOUR));
    script.advance(5000);
    script.apply_as(1, Change::ReleaseLease, lease("first", HOUR));
    assert_eq!(script.apply_one(2, Change::Read).reserved_until, renewal);

    assert!(
        script
            .apply_as(1, take(waiter(2)), lease("next", HOUR))
            .insufficient
    );
    let refused = script.apply_one(1, reserve(waiter(2)));
    assert_eq!(
        refused.reserved_until.since(script.now),
        Duration::from_millis(250)
    );
    script.now = refused.reserved_until;
    assert!(script.has_published());
    assert!(
        script
            .apply_as(1, take(waiter(2)), lease("next", HOUR))
            .holds_lease
    );
    assert!(script.has_published());
    assert_eq!(script.apply_one(2, Change::Read).reserved_until, script.now);
}

#[test]
#[ignore = "needs redis-server"]
fn a_reservation_for_later_keeps_tokens_only_in_the_limits_that_will_lack_them() {
    let mut script = Script::with_limits("10/s; 3/day fixed");
    let later = Change::Reserve {
        tokens: 1,
        due_in: Duration::from_secs(60),
        rank: waiter(1),
    };
    script.apply_one(2, later);
    let is_granted = [(); 3].map(|()| {
        script.advance(200);
        !script.apply_one(1, take(waiter(0))).insufficient
    });
    assert_eq!(is_granted, [true, true, false]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_caller_that_skips_slots_does_not_wait_behind_a_waiter_that_lacks_one() {
    let mut script = Script::with_limits("1 concurrent; 2/day fixed");
    script.apply_as(1, take(waiter(1)), lease("first", HOUR));
    script.apply_one(2, reserve(waiter(1)));
    script.advance(1);
    assert!(
        !script
            .apply_as(1, take(waiter(0)), Holder::SkipsSlots)
            .insufficient
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_clock_that_steps_back_reopens_no_window_even_after_the_key_has_expired() {
    let mut script = Script::with_limits("1/minute calendar");
    script.apply_one(1, take(waiter(0)));
    script.advance(61_000);
    assert_eq!(script.remaining(), 1.0);
    script.redis.query::<()>("FLUSHALL");

    script.now = Time::ZERO;
    let state = script.apply_one(1, take(waiter(0))).state;
    assert_eq!(state.retry_after(1), Duration::from_secs(120));
    // A server that has just started knows only what the key tells it.
    script.latest_time = LatestTime::default();
    script.advance(61_000);
    assert_eq!(script.remaining(), 0.0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_reset_frees_a_key_that_was_used_while_the_clock_was_far_ahead() {
    let mut script = Script::with_limits("2/minute calendar");
    script.advance(1000 * HOUR);
    script.apply_one(1, take(waiter(0)));
    script.now = Time::ZERO;
    script.apply_one(1, Change::Adjust(1));
    script.apply_one(1, take_many(2, waiter(0)));
    script.apply_one(1, Change::Reset);
    let state = script.apply_one(1, take_many(2, waiter(0))).state;
    assert_eq!(state.retry_after(1), Duration::from_secs(60));
}

#[test]
#[ignore = "needs redis-server"]
fn leases_on_a_key_are_bounded_and_only_the_transaction_past_the_bound_fails() {
    let mut script = Script::with_limits("1000000 concurrent");
    let attempt = |id: usize| {
        Holder::Lease(Arc::new(Lease {
            owner: LeaseOwner::ATTEMPT,
            ..Lease::clone(lease(id, HOUR + id as u64 % 97).lease().unwrap())
        }))
    };
    script.max_leases = 1;
    let holders = [
        attempt(0),
        lease("a", HOUR),
        lease("b", HOUR),
        lease("a", HOUR),
    ];
    let ops = holders.map(|holder| script.op(take(waiter(0)), holder));
    let results = script.apply_each(1, &ops);
    assert_eq!(
        results.iter().map(Result::is_ok).collect::<Vec<_>>(),
        [true, true, false, true]
    );
    let fault = results[2].as_ref().unwrap_err();
    assert!(fault.reason == Reason::ServerFull && !is_store_failure(fault));
    assert!(fault.message.contains("--max-leases"));

    let mut apply_to_all = |change, ids: Vec<usize>| -> usize {
        let ops: Vec<_> = ids
            .iter()
            .map(|&id| script.op(change, attempt(id)))
            .collect();
        let results = ops.chunks(1000).flat_map(|ops| script.apply_each(1, ops));
        results.flatten().filter(|it| it.holds_lease).count()
    };
    let all = || 1..=MAX_LEASES;
    assert_eq!(
        apply_to_all(take(waiter(0)), all().collect()),
        MAX_LEASES - 2
    );
    apply_to_all(Change::ReleaseLease, all().step_by(2).collect());
    assert_eq!(
        apply_to_all(Change::RenewLease, all().collect()),
        MAX_LEASES / 2 - 1
    );
    script.advance(HOUR + 48);
    let live = all()
        .skip(1)
        .step_by(2)
        .filter(|id| id % 97 > 48 && *id < MAX_LEASES);
    assert_eq!(script.remaining(), 1e6 - live.count() as f64);
}
