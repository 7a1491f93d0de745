//! The largest and smallest values that validation lets through, in random combinations.

use std::{sync::Arc, time::Duration};

use fastrand::Rng;

use super::{Fixture, NANOSECOND, SECOND, op};
use crate::{
    bucket::{MAX_DURATION, MAX_TOKENS},
    fault::Reason,
    limit::{KeyState, Moment, Reserve, Reserved, UpstreamReport},
    store::{Change, Holder, Lease, LeaseOwner, RemoteRank},
};

const TOKENS: [u64; 4] = [1, 2, MAX_TOKENS - 1, MAX_TOKENS];
const SPANS: [Duration; 4] = [Duration::ZERO, NANOSECOND, SECOND, MAX_DURATION];
const PERIODS: [&str; 3] = ["1ms", "1s", "3650d"];
const CALENDARS: [&str; 3] = [
    "second calendar",
    "week calendar Pacific/Kiritimati",
    "year calendar Etc/GMT+12",
];

fn limits(rng: &mut Rng) -> String {
    let mut parts = [0, 1, 2, 3, 4].map(|kind| {
        let (count, period) = (pick(rng, TOKENS), pick(rng, PERIODS));
        match kind {
            0 => format!("1/{period} burst {count}"),
            1 => format!("{count}/{period} sliding"),
            2 => format!("{count}/{period} fixed"),
            3 => format!("{count}/{}", pick(rng, CALENDARS)),
            _ => format!("{count} concurrent"),
        }
    });
    rng.shuffle(&mut parts);
    parts[..rng.usize(1..=3)].join("; ")
}

fn change(rng: &mut Rng) -> Change {
    // A call's adjustments to one key add up.
    let adjustment = pick(rng, TOKENS) as i64 * pick(rng, [-1000, -1, 0, 1, 1000]);
    match rng.u8(..12) {
        0..3 => Change::Adjust(adjustment),
        3 => Change::Pause(pick(rng, SPANS)),
        4 => {
            let report = UpstreamReport {
                at_most: pick(rng, [0, MAX_TOKENS, u64::MAX]),
                resets_after: rng.bool().then(|| pick(rng, SPANS)),
            };
            Change::Follow(adjustment, report)
        }
        5 => pick(
            rng,
            [Change::Reset, Change::RenewLease, Change::ReleaseLease],
        ),
        _ => Change::Take {
            tokens: pick(rng, TOKENS),
            min_remaining: pick(rng, [0, 0, MAX_TOKENS, u64::MAX]),
            lateness: Duration::from_millis(pick(rng, [0, 10])),
            rank: RemoteRank::default(),
        },
    }
}

fn pick<T, const N: usize>(rng: &mut Rng, values: [T; N]) -> T {
    rng.choice(values).unwrap()
}

/// Makes every computation that the server makes on a reading.
fn assert_usable(state: &KeyState, fixture: &Fixture, rng: &mut Rng) {
    let tokens = pick(rng, [1, MAX_TOKENS, u64::MAX]);
    let summary = state.summary(Some(tokens));
    assert!((-2e12..=summary.capacity as f64).contains(&summary.remaining));
    assert!(state.retry_after(tokens) >= state.wait_for(tokens));
    let (fastest, slowest) = state.limits().refill_times(tokens);
    assert!(fastest <= slowest);

    let mut reserved = Reserved::none(state);
    let reserve = Reserve {
        tokens: pick(rng, TOKENS),
        due_in: pick(rng, SPANS),
        starts_early: rng.bool(),
        includes_slots: rng.bool(),
    };
    reserved.add(state, reserve);
    assert!(reserved.min_remaining(state) <= reserve.tokens);
    // A calendar window cannot be dated on a clock that has run off the calendar.
    let is_ready = reserved.wait_for(state, 1).is_zero() && !state.is_paused();
    assert!(!is_ready || state.can_take(1) || fixture.wall() == Duration::MAX);

    let now = Moment {
        time: fixture.now,
        wall: fixture.store.wall_clock().read(fixture.now),
    };
    let restored = state.save().restore(Duration::ZERO, now);
    assert!(restored.is_some(), "{state:?} cannot be restored");
}

#[test]
fn extreme_values_overflow_nothing() {
    for seed in 0..60 {
        let (mut rng, mut fixture) = (Rng::with_seed(seed), Fixture::at("1970-01-01T00:00Z"));
        let mut text = limits(&mut rng);
        for _ in 0..100 {
            match rng.u8(..30) {
                0..6 => text = limits(&mut rng),
                6..10 => fixture.advance(pick(&mut rng, SPANS)),
                10 if seed % 4 == 0 => fixture.set_wall(Duration::MAX),
                10 if seed % 4 == 1 => fixture.set_wall(SECOND),
                11 => _ = fixture.sweep(),
                _ => {}
            }
            let mut op = op("k", &text, change(&mut rng));
            (op.is_inline, op.shadow) = (seed % 2 == 0, seed % 5 == 0);
            op.holder = Holder::Lease(Arc::new(Lease {
                id: rng.u8(..4).to_string().into(),
                ttl: pick(&mut rng, [SECOND / 10, MAX_DURATION]),
                owner: LeaseOwner::ANONYMOUS,
                claims: 0,
                call: 1,
            }));
            match fixture.apply(&[op]) {
                Ok(outcome) => assert_usable(&outcome.readings[0].state, &fixture, &mut rng),
                Err(fault) => assert_eq!(fault.reason, Reason::InvalidRequest),
            }
        }
    }
}
