//! The promises that random operations seldom reach, or that the model cannot see.

use std::time::Duration;

use fastrand::Rng;

use super::{Fixture, HOUR, MINUTE, SECOND, op, take};
use crate::{bucket::Time, fault::Reason, store::Change};

const WINDOWS: [&str; 3] = ["10/minute sliding", "10/minute fixed", "10/minute calendar"];

#[test]
fn l2_a_busy_sliding_window_is_exact_to_2_percent_and_takes_under_1_kib() {
    let limit = "1000000000000/minute sliding";
    let (mut fixture, mut rng) = (Fixture::new(), Rng::with_seed(1));
    // A stored key costs under 100 bytes besides its log.
    let table = Fixture::new();
    table.take("1/minute fixed", 1).unwrap();
    let max_bytes = table.store.allocated_bytes() + 1024 - 100;

    // Each time comes with the tokens that were taken before it.
    let (mut history, mut total, mut most_bytes) = (Vec::<(Time, u64)>::new(), 0, 0);
    for round in 0..4000 {
        // In the second half, each use comes just too late to share an entry with the last one.
        fixture.advance(match round {
            ..3800 => Duration::from_micros(rng.u64(..100_000)),
            _ => MINUTE / 50 + super::NANOSECOND,
        });
        let tokens = rng.u64(1..1_000_000_000);
        history.push((fixture.now, total));
        total += tokens;
        let used = 1e12 - fixture.take(limit, tokens).unwrap().summary(None).remaining;
        let taken_in = |span| {
            let first = history.partition_point(|&(time, _)| time + span <= fixture.now);
            (total - history[first].1) as f64
        };
        assert!((taken_in(MINUTE)..=taken_in(MINUTE + MINUTE / 50)).contains(&used));
        most_bytes = most_bytes.max(fixture.store.allocated_bytes());
    }
    assert!((max_bytes - 500..=max_bytes).contains(&most_bytes));
}

#[test]
fn l6_alternating_limits_grants_no_more_than_each_would_alone() {
    let limits = [
        "10/hour burst 10",
        "10/hour sliding",
        "10/hour fixed",
        "10/day calendar",
    ];
    let mut fixture = Fixture::at("2026-06-01T12:00Z");
    let mut granted = [0; 4];
    for round in 0..200 {
        granted[round % 4] += u32::from(fixture.take(limits[round % 4], 1).is_ok());
        fixture.advance(SECOND);
        fixture.sweep();
    }
    assert_eq!(granted, [10; 4]);
}

#[test]
fn l6_the_17th_inline_limit_is_invalid_until_an_earlier_one_has_expired() {
    let limit = |hours| format!("1/{hours}h fixed");
    let mut fixture = Fixture::new();
    (1..=16).for_each(|hours| _ = fixture.take(&limit(hours), 1).unwrap());
    let fault = fixture.apply(&[op("k", &limit(17), take(1))]).unwrap_err();
    assert_eq!(fault.reason, Reason::InvalidRequest);
    (1..=16).for_each(|hours| assert_eq!(fixture.take(&limit(hours), 1), Err(hours * HOUR)));
    fixture.advance(HOUR);
    fixture.take(&limit(17), 1).unwrap();
}

#[test]
fn w3_an_undone_take_comes_back_unless_its_window_has_ended() {
    for limit in WINDOWS {
        for delay in [SECOND, 2 * MINUTE] {
            let mut fixture = Fixture::at("2026-06-01T12:00Z");
            let reading = fixture.change(limit, take(5));
            fixture.advance(delay);
            fixture.take(limit, 2).unwrap();
            fixture.change(limit, take(5).undo(&reading, Duration::ZERO).unwrap());
            assert_eq!(fixture.remaining(limit), 8.0, "{limit}, {delay:?}");
        }
    }
}

#[test]
fn l4_the_largest_debt_ends_with_its_window() {
    for limit in WINDOWS {
        let mut fixture = Fixture::at("2026-06-01T12:00Z");
        fixture.change(limit, Change::Adjust(-1_000_000_000_000));
        assert_eq!(fixture.take(limit, 1), Err(MINUTE));
        fixture.advance(MINUTE);
        fixture.take(limit, 10).unwrap();
    }
}
