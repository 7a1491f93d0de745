//! The stored values: that samples still open, and what the last release's script does with new ones.

use std::time::Duration;

use bytes::BufMut;

use super::{Script, VIRTUAL_TIME, lease, reserve, take, take_many, waiter};
use crate::{
    bucket::{Limit, MAX_TOKENS},
    fault::Reason,
    store::{Change, Holder, redis::packed_limits::pack_limit},
};

const RELEASED_SOURCE: &str = include_str!("../../../../tests/fixtures/redis-script-v0.1.0.lua");
const ALL_KINDS: &str =
    "1/hour burst 9; 20/minute sliding; 30/hour fixed; 40/day calendar Europe/Oslo; 5 concurrent";

/// Takes a token as a released server does, under a slow bucket of this capacity.
fn take_as_released(script: &mut Script, capacity: u64) -> bool {
    const TAKE: u8 = 5;
    let mut transaction = vec![1, 0, TAKE, 1, 0, 0, 0, 0, 0];
    transaction.put_f64_le(1.0);
    transaction.put_bytes(0, 2 * 8 + 28);
    let reply: Vec<u8> = redis::cmd("EVAL")
        .arg((
            [VIRTUAL_TIME, RELEASED_SOURCE].concat(),
            1,
            "k",
            transaction,
        ))
        .arg((&9u64.to_le_bytes()[..], "news", ""))
        .arg(&pack_limit(&slow_bucket(capacity))[..])
        .arg(script.clock().as_micros() as u64)
        .query(&mut script.connection)
        .unwrap();
    reply[8] == 0
}

fn slow_bucket(capacity: u64) -> Limit {
    Limit::per_second(1e-6, capacity)
}

fn balances(script: &mut Script) -> Vec<f64> {
    let state = script.apply_one(1, Change::Read).state;
    let parts = state.parts(None).unwrap();
    parts.map(|(part, _)| part.remaining.floor()).collect()
}

#[test]
#[ignore = "needs redis-server"]
fn a_value_of_format_1_is_read_completely() {
    let mut script = Script::start("redis-server");
    script.set_value(include_bytes!(
        "../../../../tests/fixtures/redis-bucket-v1.bin"
    ));
    let reading = script.apply_one(2, reserve(waiter(1)));
    let bucket = reading.state.bucket();
    assert_eq!((bucket.remaining(), reading.reserved), (-2.75, 3));
    assert_eq!(bucket.pause_left(), Duration::from_secs(5));
    assert_eq!(bucket.limit, Limit::per_second(10.0, 1));
}

#[test]
#[ignore = "needs redis-server"]
fn a_value_with_an_extension_of_version_2_is_read_completely() {
    // The sample has 4 tokens of a remembered window, 2 under a lease, a pause and a reservation.
    let mut script = Script::with_limits(ALL_KINDS);
    script.set_value(include_bytes!(
        "../../../../tests/fixtures/redis-limits-v2.bin"
    ));
    script.advance(1000);
    assert_eq!(balances(&mut script), [7.0, 18.0, 28.0, 38.0, 3.0]);
    let reading = script.apply_one(1, reserve(waiter(1)));
    assert_eq!(
        (reading.state.pause_left().as_secs(), reading.reserved),
        (4, 1)
    );
    assert!(
        script
            .apply_as(1, take_many(2, waiter(0)), lease("held", 100))
            .is_repeat
    );
    script.limits = "7/day sliding".parse().unwrap();
    assert_eq!(script.remaining(), 3.0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_value_of_a_later_version_is_left_alone_and_a_damaged_one_counts_as_missing() {
    let mut script = Script::with_limits("5/day fixed");
    script.apply_one(1, take(waiter(0)));
    let mut value: Vec<u8> = script.redis.query("GET k");
    script.set_value(&value[..56 + 60]);
    assert_eq!(script.remaining(), 5.0);

    value[56 + 7] = 3;
    script.set_value(&value);
    script.limits = slow_bucket(1).into();
    let op = script.op(take(waiter(0)), Holder::None);
    let fault = script.apply_each(1, &[op]).remove(0).unwrap_err();
    assert_eq!(fault.reason, Reason::StoreUnavailable);
    assert_eq!(script.redis.query::<Vec<u8>>("GET k"), value);
}

#[test]
#[ignore = "needs redis-server"]
fn a_released_server_uses_its_own_bucket_and_keeps_windows_and_leases() {
    let mut script = Script::with_limits(ALL_KINDS);
    script.apply_as(1, take_many(2, waiter(0)), lease("long", 30_000));
    script.apply_as(1, take(waiter(0)), lease("short", 100));
    script.advance(200);
    let grants = [(); 3].map(|()| take_as_released(&mut script, 2));
    assert_eq!(grants, [true, true, false]);
    assert_eq!(balances(&mut script), [6.0, 17.0, 27.0, 37.0, 3.0]);
    assert!(
        script
            .apply_as(1, Change::RenewLease, lease("long", 100))
            .holds_lease
    );
    assert!(!take_as_released(&mut script, 2));
}

#[test]
#[ignore = "needs redis-server"]
fn a_plain_bucket_is_shared_with_a_released_server_while_its_key_remembers_a_window() {
    let mut script = Script::with_limits("5/hour fixed");
    let window = script.limits.clone();
    script.apply_one(1, take(waiter(0)));
    script.limits = slow_bucket(3).into();
    script.apply_one(1, take(waiter(0)));
    assert!(take_as_released(&mut script, 3));
    assert_eq!(script.remaining(), 1.0);
    let bucket = std::mem::replace(&mut script.limits, window);
    assert_eq!(script.remaining(), 4.0);

    script.limits = bucket;
    script.advance(3_600_000);
    script.apply_one(1, take(waiter(0)));
    assert_eq!(script.redis.query::<usize>("STRLEN k"), 56);
}

#[test]
#[ignore = "needs redis-server"]
fn a_sliding_key_takes_at_most_one_kibibyte() {
    let mut script = Script::with_limits(&format!("{MAX_TOKENS}/s sliding"));
    for (tokens, size_of) in [(1000, "MEMORY USAGE k"), (MAX_TOKENS / 100, "STRLEN k")] {
        for _ in 0..150 {
            script.advance(11);
            assert!(
                !script
                    .apply_one(1, take_many(tokens, waiter(0)))
                    .insufficient
            );
            assert!(script.redis.query::<usize>(size_of) <= 1024);
        }
    }
}
