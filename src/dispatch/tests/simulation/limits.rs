//! Chooses random limits, and checks that the grants under a limit kept to it.

use std::{sync::Arc, time::Duration};

use fastrand::Rng;

use super::ledger::Grant;
use crate::{
    bucket::{Limit, Time},
    limit::{Limits, Part, WallClock, Window},
};

/// The wall clock's time when a scenario starts. It is not a whole second, so that calendar windows
/// do not line up with the scenario's own times.
const START: Duration = Duration::from_millis(1_900_000_000_300);

#[derive(Clone, Copy, PartialEq)]
pub enum Kinds {
    OnlyBuckets,
    All,
}

impl Kinds {
    pub fn random(self, rng: &mut Rng) -> Limits {
        let rate = f64::from(rng.u32(5..60));
        let bucket = Limit::per_second(rate, if rng.bool() { 1 } else { rng.u64(2..10) });
        if self == Self::OnlyBuckets {
            return bucket.into();
        }
        let mut parts = vec![
            Part::Bucket(bucket).to_string(),
            format!("{}/{}ms sliding", rng.u8(1..15), rng.u32(100..700)),
            format!("{}/{}ms fixed", rng.u8(1..15), rng.u32(100..700)),
            format!("{}/second calendar", rng.u8(5..30)),
        ];
        rng.shuffle(&mut parts);
        parts.truncate(rng.usize(..3));
        if parts.is_empty() || rng.u8(..3) == 0 {
            parts.push(format!("{} concurrent", rng.u8(1..6)));
        }
        parts.join(";").parse().unwrap()
    }
}

pub fn wall_clock() -> Arc<WallClock> {
    Arc::new(WallClock::new(wall_time))
}

fn wall_time(now: Time) -> Duration {
    START + now.since(Time::ZERO)
}

/// Returns the count of the concurrency limit, if there is one.
pub fn slots_of(limits: &Limits) -> Option<u64> {
    limits.parts().iter().find_map(|part| match part {
        Part::Concurrent(count) => Some(*count),
        _ => None,
    })
}

/// Checks rules B2, L2 and L3. `delay` is the longest time that a grant takes to reach its caller.
pub fn assert_kept(grants: &[Grant], limits: &Limits, delay: Duration) {
    for part in limits.parts().iter() {
        match *part {
            Part::Bucket(ref limit) => assert_paced(grants, limit, delay),
            Part::Sliding(Window { count, per }) => assert_spans(grants, per - delay, count),
            // A charge can open a window too, so a caller only knows how many a span can overlap.
            Part::Fixed(Window { count, per }) => (1..5).for_each(|windows| {
                assert_spans(
                    grants,
                    per * windows - delay,
                    count * u64::from(windows + 1),
                );
            }),
            Part::Calendar(count, _) => assert_calendar_seconds(grants, delay, count),
            Part::Concurrent(_) => {}
        }
    }
}

fn assert_spans(grants: &[Grant], span: Duration, max: u64) {
    for (at, first) in grants.iter().enumerate() {
        let within = grants[at..]
            .iter()
            .take_while(|it| it.time < first.time + span);
        let tokens: u64 = within.map(|grant| grant.tokens).sum();
        assert!(
            tokens <= max,
            "{tokens} tokens in {span:?} from {:?}",
            first.time
        );
    }
}

fn assert_calendar_seconds(grants: &[Grant], delay: Duration, max: u64) {
    let second = |grant: &Grant| wall_time(grant.time).as_secs();
    // A grant that arrives just after a second has begun may belong to the one before.
    let is_certain = |grant: &&Grant| (wall_time(grant.time) - delay).as_secs() == second(grant);
    for window in grants.chunk_by(|a, b| second(a) == second(b)) {
        let tokens: u64 = window.iter().filter(is_certain).map(|it| it.tokens).sum();
        assert!(
            tokens <= max,
            "{tokens} tokens in the second of {:?}",
            window[0].time
        );
    }
}

fn assert_paced(grants: &[Grant], limit: &Limit, delay: Duration) {
    let slack = (Duration::from_millis(10) + delay).as_secs_f64();
    let rate = limit.rate().tokens;
    // `excess` is the largest amount by which grants exceed the refill in any span that ends at `last`.
    let (mut excess, mut last) = (0.0_f64, Time::ZERO);
    for &Grant { time, tokens, .. } in grants {
        excess = (excess - rate * time.since(last).as_secs_f64()).max(0.0) + tokens as f64;
        assert!(
            excess <= limit.capacity() as f64 + rate * slack + 1e-6,
            "{excess} tokens at once at {time:?}, under {limit:?}"
        );
        last = time;
    }
}
