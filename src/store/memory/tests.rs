use std::time::Duration;

use super::*;
use crate::{
    bucket::{Limit, Time},
    fault::Reason,
    store::{Change, Holder, RemoteRank},
};

fn at(seconds: u64) -> Time {
    Time::ZERO + Duration::from_secs(seconds)
}

fn op(key: impl ToString, change: Change) -> Op<Key> {
    Op {
        key: Key::new(key.to_string()),
        limits: Limit::per_second(1.0, 10).into(),
        replaces_limit: true,
        is_inline: false,
        holder: Holder::None,
        shadow: false,
        pattern: None,
        change,
    }
}

fn take(key: impl ToString, tokens: u64) -> Op<Key> {
    op(
        key,
        Change::Take {
            tokens,
            min_remaining: 0,
            lateness: Duration::ZERO,
            rank: RemoteRank::default(),
        },
    )
}

fn remaining(store: &MemoryStore, key: impl ToString, now: Time) -> f64 {
    store.apply(&[op(key, Change::Read)], now).unwrap().readings[0]
        .state
        .bucket()
        .remaining()
}

fn sweep(store: &MemoryStore, now: Time) -> usize {
    store.sweeps().map(|sweep| sweep(now)).sum()
}

#[test]
fn b7_only_full_unpaused_unpinned_buckets_are_removed() {
    let pinned = Key::new("pinned".into()).hash();
    let store = MemoryStore::new(10, move |hash| hash == pinned);
    let pause = op("paused", Change::Pause(Duration::from_secs(100)));
    store
        .apply(
            &[take("idle", 1), take("low", 10), take("pinned", 1), pause],
            at(0),
        )
        .unwrap();
    assert_eq!(sweep(&store, at(5)), 1);
    assert_eq!(remaining(&store, "low", at(5)), 5.0);
    assert_eq!(sweep(&store, at(99)), 1);
    assert_eq!(sweep(&store, at(109)), 1);
    assert_eq!(sweep(&store, at(1000)), 0);
}

#[test]
fn b7_a_sweep_frees_memory_and_remaining_buckets_keep_their_balances() {
    let store = MemoryStore::new(usize::MAX, |_| false);
    for key in 0..20_000 {
        store
            .apply(&[take(key, if key % 50 == 0 { 10 } else { 1 })], at(0))
            .unwrap();
    }
    let peak = store.allocated_bytes();
    assert_eq!(sweep(&store, at(2)), 19_600);
    assert!(store.allocated_bytes() < peak / 10);
    assert!(
        (0..20_000)
            .step_by(50)
            .all(|key| remaining(&store, key, at(2)) == 2.0)
    );
    assert_eq!(sweep(&store, at(10)), 400);
    assert_eq!(store.allocated_bytes(), 0);
}

#[test]
fn b3_b7_a_transaction_without_room_takes_nothing() {
    let store = MemoryStore::new(2, |_| false);
    store.apply(&[take("old", 5)], at(0)).unwrap();
    let fault = store
        .apply(&[take("old", 1), take("a", 1), take("b", 1)], at(0))
        .unwrap_err();
    assert_eq!(fault.reason, Reason::ServerFull);
    assert_eq!(
        (
            remaining(&store, "old", at(0)),
            remaining(&store, "a", at(0))
        ),
        (5.0, 10.0)
    );
    assert!(
        store
            .apply(&[take("a", 1), take("b", 1)], at(5))
            .unwrap()
            .granted
    );
}

#[test]
fn b7_a_pattern_has_its_own_bound_which_a_sweep_frees() {
    let store = MemoryStore::new(4, |_| false);
    store.set_pattern_bounds([("a/*", 2)].into_iter());
    let bounded = |key, tokens| Op {
        pattern: Some(PatternId::of("a/*")),
        ..take(key, tokens)
    };
    store.apply(&[bounded("a/1", 1)], at(0)).unwrap();
    let too_many = [take("b", 1), bounded("a/2", 1), bounded("a/3", 1)];
    let fault = store.apply(&too_many, at(0)).unwrap_err();
    assert!(fault.message.contains("the limit \"a/*\" holds 2 buckets"));
    assert_eq!((store.len(), store.len_of("a/*")), (1, 1));

    store.apply(&[bounded("a/2", 9)], at(0)).unwrap();
    store.apply(&[bounded("a/3", 1)], at(0)).unwrap_err();
    let shadow = Op {
        is_inline: false,
        holder: Holder::None,
        shadow: true,
        ..bounded("a/3", 1)
    };
    for op in [shadow, bounded("a/2", 1), take("b", 9)] {
        assert!(store.apply(&[op], at(0)).unwrap().granted);
    }
    assert_eq!((store.len(), store.len_of("a/*")), (3, 2));

    store.apply(&[bounded("a/3", 1)], at(2)).unwrap();
    sweep(&store, at(100));
    assert_eq!((store.len(), store.len_of("a/*")), (0, 0));
}

#[test]
fn b3_threads_that_race_over_two_keys_get_exactly_the_capacity() {
    let store = MemoryStore::new(10, |_| false);
    let limit = Limit::per_second(1.0, 1000);
    let race = |keys: [&str; 2]| {
        let ops = keys.map(|key| Op {
            limits: limit.into(),
            ..take(key, 1)
        });
        (0..2000)
            .filter(|_| store.apply(&ops, at(0)).unwrap().granted)
            .count()
    };
    let granted = std::thread::scope(|scope| {
        let other = scope.spawn(|| race(["b", "a"]));
        race(["a", "b"]) + other.join().unwrap()
    });
    assert_eq!(granted, 1000);
}
