//! Leases in transactions that are split over hash slots, with their steps interleaved by the test.

use std::sync::Arc;

use super::{Mode, RedisKey, RedisOp, Script, lease, take, waiter};
use crate::{
    fault::Reason,
    store::{
        Change, Holder, Lease, Op,
        redis::split::{Split, Step},
    },
};

/// Returns a call's claims on a key with a window, and on two with slots.
fn claims(window: u64, call: u64) -> Vec<RedisOp> {
    let lease = Arc::new(Lease {
        call,
        ..Lease::clone(lease("id", 60_000).lease().unwrap())
    });
    let rate = format!("{window}/day fixed");
    let op = |(key, limits): (&str, &str)| Op {
        limits: limits.parse().unwrap(),
        ..Op::without_limits(
            RedisKey::new("", key),
            take(waiter(0)),
            Holder::Lease(lease.clone()),
        )
    };
    [
        ("rate", &*rate),
        ("a", "5 concurrent"),
        ("b", "5 concurrent"),
    ]
    .map(op)
    .into()
}

fn split(ops: &[RedisOp]) -> Split {
    Split::new(ops, Mode::Apply, |key| key)
}

/// Sends one part's request, and ends the step after the last part.
fn send(script: &mut Script, split: &mut Split, part: usize) {
    let request = split.requests().find(|&(at, _)| at == part);
    let request = request.map(|(_, ops)| (ops, split.step().mode()));
    if let Some(result) = request.map(|it| script.run(1, [it]).remove(0)) {
        split.record(part, result);
    }
    if part == 2 {
        split.advance();
    }
}

fn finish(script: &mut Script, mut split: Split) -> Result<bool, Reason> {
    while split.step() != Step::Done {
        (0..3).for_each(|part| send(script, &mut split, part));
    }
    let outcome = split.into_outcome().map_err(|fault| fault.reason)?;
    Ok(outcome.granted && outcome.readings[1..].iter().all(|it| it.holds_lease))
}

fn used(script: &mut Script, ops: &[RedisOp]) -> Vec<f64> {
    let read = |op: &RedisOp| Op {
        change: Change::Read,
        ..op.clone()
    };
    let readings = script.apply_each(1, &ops.iter().map(read).collect::<Vec<_>>());
    let summaries = readings.iter().flatten().map(|it| it.state.summary(None));
    summaries
        .map(|it| it.capacity as f64 - it.remaining)
        .collect()
}

#[test]
#[ignore = "needs redis-server"]
fn a_repeat_takes_nothing_on_any_part_and_needs_its_lease_on_all() {
    let (mut script, ops) = (Script::start("redis-server"), claims(1, 1));
    for _ in 0..2 {
        assert_eq!(finish(&mut script, split(&ops)), Ok(true));
    }
    assert_eq!(used(&mut script, &ops), [1.0; 3]);
    let release = Op::without_limits(ops[2].key.clone(), Change::ReleaseLease, lease("id", 100));
    script.apply_each(1, &[release]);
    assert_eq!(
        finish(&mut script, split(&ops)),
        Err(Reason::InvalidRequest)
    );
    assert_eq!(used(&mut script, &ops), [1.0, 1.0, 0.0]);
}

#[test]
#[ignore = "needs redis-server"]
fn two_calls_that_race_under_one_id_are_both_granted_and_charged_once() {
    let mut script = Script::start("redis-server");
    let calls = [claims(5, 1), claims(5, 2)];
    // Each bit says which call is first to apply one part.
    for order in 0..8 {
        script.redis.query::<()>("FLUSHALL");
        let mut splits = calls.each_ref().map(|ops| split(ops));
        for part in [0, 1, 2, 0, 1, 2] {
            let first = order >> part & 1;
            send(&mut script, &mut splits[first], part);
            send(&mut script, &mut splits[1 - first], part);
        }
        assert_eq!(splits.map(|it| finish(&mut script, it)), [Ok(true); 2]);
        assert_eq!(used(&mut script, &calls[0]), [1.0; 3], "order {order}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_repeat_whose_dry_run_overlaps_the_first_call_is_granted() {
    let (mut script, ops) = (Script::start("redis-server"), claims(5, 1));
    let mut repeat = split(&ops);
    (0..2).for_each(|part| send(&mut script, &mut repeat, part));
    finish(&mut script, split(&ops)).unwrap();
    send(&mut script, &mut repeat, 2);
    assert_eq!(finish(&mut script, repeat), Ok(true));
    assert_eq!(used(&mut script, &ops), [1.0; 3]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_part_that_is_refused_after_its_dry_run_frees_the_slots_of_the_others() {
    let (mut script, ops) = (Script::start("redis-server"), claims(1, 1));
    let mut late = split(&ops);
    (0..3).for_each(|part| send(&mut script, &mut late, part));
    script.apply_each(2, &ops[..1]);
    assert_eq!(finish(&mut script, late), Ok(false));
    assert_eq!(used(&mut script, &ops), [1.0, 0.0, 0.0]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_window_that_a_later_part_opened_can_be_refunded() {
    let (mut script, mut ops) = (Script::start("redis-server"), claims(1, 1));
    ops.reverse();
    let mut slow = split(&ops);
    for part in [0, 1, 2, 0, 1, 2] {
        script.advance(1);
        send(&mut script, &mut slow, part);
    }
    let outcome = slow.into_outcome().unwrap();
    for (op, reading) in ops.iter_mut().zip(&outcome.readings) {
        op.change = op.change.undo(reading, outcome.store_time).unwrap();
    }
    script.apply_each(1, &ops);
    assert_eq!(used(&mut script, &ops), [0.0; 3]);
}
