//! Runs the same random transactions on the script and on the memory store.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::Duration,
};

use fastrand::Rng;

use super::{LatestTime, Mode, RedisKey, RedisOp, Script};
use crate::{
    bucket::{Limit, MAX_DURATION, MAX_TOKENS, Rate, Time},
    fault::Fault,
    limit::{KeyState, Limits, Part, SavedUsage, UpstreamReport, WallClock},
    store::{Change, Holder, Key, Lease, LeaseOwner, MemoryStore, Op, Outcome, RemoteRank},
};

/// Each is a day before one of these: a 23-hour day and a 25-hour day in Los Angeles, and a leap day.
const START_SECONDS: [u64; 3] = [1_804_924_800, 1_825_484_400, 1_835_308_800];

#[derive(Debug, Clone, Copy, PartialEq)]
enum Scenario {
    LoneBuckets,
    Seconds,
    Days,
    /// One key gets more limits than it can remember.
    ManyLimits,
    /// Only calendar windows follow a clock that steps back, so it has nothing else.
    ClockStepsBack,
}

struct Generator {
    rng: Rng,
    scenario: Scenario,
    limits: Vec<Limits>,
    /// Transactions that were granted, which may be repeated, and the operations that undo them.
    granted: Vec<Vec<RedisOp>>,
    refunds: Vec<RedisOp>,
}

fn random_bucket(rng: &mut Rng, has_extremes: bool) -> Limit {
    let (tokens, per, capacity) = match rng.u8(if has_extremes { 0..8 } else { 2..8 }) {
        0 => (1.0, MAX_DURATION, MAX_TOKENS),
        1 => (MAX_TOKENS as f64, Duration::from_secs(1), MAX_TOKENS),
        2 => (rng.f64() + 0.01, Duration::from_secs(3600), 1),
        3 => (rng.f64() + 1.0, Duration::from_secs(60), rng.u64(2..20)),
        _ => (
            rng.f64() * 50.0 + 0.1,
            Duration::from_secs(1),
            rng.u64(1..20),
        ),
    };
    Limit::new(Rate { tokens, per }, capacity).unwrap()
}

fn random_part(rng: &mut Rng, scenario: Scenario) -> Part {
    let count = [rng.u64(1..8), rng.u64(8..200), rng.u64(1..=MAX_TOKENS)][rng.usize(..5) / 2];
    let per = match scenario {
        Scenario::Seconds => ["700ms", "2s", "5s"][rng.usize(..3)].into(),
        Scenario::ManyLimits => format!("{}h", rng.u8(1..40)),
        _ => ["1h", "24h"][rng.usize(..2)].into(),
    };
    let units = match scenario {
        Scenario::Seconds => &["second", "minute"][..],
        _ => &["hour", "day", "day", "week", "month", "year"],
    };
    let unit = units[rng.usize(..units.len())];
    let zone = ["UTC", "America/Los_Angeles", "Asia/Kolkata"][rng.usize(..3)];
    let text = match rng.u8(..5) {
        kind if kind == 0 || scenario == Scenario::ClockStepsBack => {
            format!("{count}/{unit} calendar {zone}")
        }
        1 => format!("{count}/{per} sliding"),
        2 => format!("{count}/{per} fixed"),
        3 => format!("{} concurrent", rng.u64(1..12)),
        _ => return Part::Bucket(random_bucket(rng, false)),
    };
    text.parse::<Limits>().unwrap().parts()[0].clone()
}

fn random_limits(rng: &mut Rng, scenario: Scenario) -> Limits {
    let most_parts = match scenario {
        Scenario::LoneBuckets => return random_bucket(rng, true).into(),
        Scenario::ManyLimits => 8,
        Scenario::Seconds if rng.u8(..4) == 0 => return random_bucket(rng, false).into(),
        _ => 3,
    };
    let mut parts = Vec::<Part>::new();
    for _ in 0..rng.u8(1..=most_parts) {
        let part = random_part(rng, scenario);
        if !parts.iter().any(|known| known.shares_usage_with(&part)) {
            parts.push(part);
        }
    }
    Limits::from_parts(parts)
}

impl Generator {
    fn new(seed: u64, scenario: Scenario) -> Self {
        let mut rng = Rng::with_seed(seed);
        let count = match scenario {
            Scenario::ManyLimits => 30,
            _ => rng.usize(1..5),
        };
        Self {
            limits: (0..count)
                .map(|_| random_limits(&mut rng, scenario))
                .collect(),
            rng,
            scenario,
            granted: Vec::new(),
            refunds: Vec::new(),
        }
    }

    fn span(&mut self) -> Duration {
        let longest = match self.scenario {
            Scenario::Days | Scenario::ClockStepsBack if self.rng.bool() => 5 * 3_600_000_000,
            _ if self.rng.u8(..3) == 0 => 30_000,
            _ => 400_000,
        };
        Duration::from_micros(self.rng.u64(..longest))
    }

    fn holder(&mut self) -> Holder {
        match self.rng.u8(..12) {
            0 => Holder::None,
            1 => Holder::SkipsSlots,
            owner => Holder::Lease(Arc::new(Lease {
                id: self.rng.u8(..12).to_string().into(),
                ttl: (self.span() + Duration::from_millis(100)) * 8,
                owner: [LeaseOwner::ANONYMOUS, LeaseOwner::ATTEMPT][usize::from(owner == 2)],
                claims: u64::from(self.rng.u8(..8) == 0),
                call: self.rng.u64(1..3),
            })),
        }
    }

    fn change(&mut self, kind: u8, capacity: u64) -> Change {
        let (span, rng) = (self.span(), &mut self.rng);
        let tokens = rng.i64(-(capacity as i64)..=capacity as i64);
        match kind {
            0 => Change::Adjust(tokens),
            1 if self.scenario != Scenario::ClockStepsBack => Change::Pause(span),
            2 => Change::Reset,
            3 => {
                let report = UpstreamReport {
                    at_most: rng.u64(..=capacity),
                    resets_after: rng.bool().then_some(span * rng.u32(..20)),
                };
                Change::Follow(tokens / 4, report)
            }
            _ if rng.u8(..8) == 0 => Change::Read,
            _ => Change::Take {
                tokens: rng.u64(1..=capacity.div_ceil(4)),
                min_remaining: [0, 0, rng.u64(..=capacity / 2)][rng.usize(..3)],
                lateness: Duration::ZERO,
                rank: RemoteRank::default(),
            },
        }
    }

    fn transaction(&mut self) -> Vec<RedisOp> {
        let mut keys = ["a", "b", "{c}", "d\r\n\0é"].map(|key| RedisKey::new("p:", key));
        if self.scenario != Scenario::ManyLimits {
            self.rng.shuffle(&mut keys);
        }
        let (kind, holder) = (self.rng.u8(..24), self.holder());
        let recent = |rng: &mut Rng, length: usize| rng.usize(length.saturating_sub(8)..length);
        match kind {
            4 | 5 if !self.refunds.is_empty() && self.scenario != Scenario::ClockStepsBack => {
                return vec![
                    self.refunds
                        .remove(recent(&mut self.rng, self.refunds.len())),
                ];
            }
            6 if !self.granted.is_empty() => {
                return self.granted[recent(&mut self.rng, self.granted.len())].clone();
            }
            7..=9 => {
                let changes = [
                    Change::RenewLease,
                    Change::ReleaseLease,
                    Change::AbandonLease,
                ];
                let change = changes[usize::from(kind) - 7];
                return vec![Op::without_limits(keys[0].clone(), change, holder)];
            }
            _ => {}
        }
        let count = self.rng.usize(1..=3);
        let op = |key: &RedisKey| {
            let limits = self.limits[self.rng.usize(..self.limits.len())].clone();
            let shadow = self.rng.u8(..8) == 0;
            Op {
                key: key.clone(),
                change: self.change(kind, limits.capacity()),
                limits,
                replaces_limit: self.rng.bool(),
                is_inline: !shadow && self.rng.bool(),
                holder: holder.clone(),
                shadow,
                pattern: None,
            }
        };
        keys[..count].iter().map(op).collect()
    }

    /// `store_time` is the same in both stores, so one refund serves both.
    fn remember(&mut self, ops: &[RedisOp], outcome: &Outcome) {
        self.granted.push(ops.to_vec());
        for (op, reading) in ops.iter().zip(&outcome.readings) {
            if let Some(Change::Refund(mut undo)) = op.change.undo(reading, outcome.store_time) {
                undo.full_at = Duration::from_micros(undo.full_at.as_nanos().div_ceil(1000) as u64);
                self.refunds.push(Op {
                    change: Change::Refund(undo),
                    replaces_limit: false,
                    ..op.clone()
                });
            }
        }
    }
}

/// Returns what must be equal in two states, and the token buckets' balances, which are rounded.
fn describe(state: &KeyState) -> (String, Vec<f64>) {
    let (mut saved, mut balances) = (state.save(), Vec::new());
    let remembered = saved.remembered.iter_mut().map(|(_, usage)| usage);
    for usage in saved.usages.iter_mut().chain(remembered) {
        match usage {
            SavedUsage::Bucket(it) => {
                balances.push(it.whole as f64 + it.numerator as f64 / it.denominator as f64);
                (it.whole, it.numerator, it.denominator) = (0, 0, 0);
            }
            SavedUsage::Sliding { entries, open_for } => {
                let micros = open_for.as_nanos().div_ceil(1000) as u64;
                *open_for = Duration::from_micros(if entries.is_empty() { 0 } else { micros });
            }
            SavedUsage::Calendar { used: 0, span } => *span = 0..0,
            _ => {}
        }
    }
    let wait = balances
        .is_empty()
        .then(|| state.retry_after(state.limits().capacity()));
    (format!("{saved:?}, full after {wait:?}"), balances)
}

/// Returns a name for each thing that happened, by which the test checks its own coverage.
fn compare(
    got: Result<Outcome, Fault>,
    exact: &Result<Outcome, Fault>,
    tolerance: f64,
) -> Result<Vec<&'static str>, String> {
    let (got, exact) = match (got, exact) {
        (Ok(got), Ok(exact)) if got.granted == exact.granted => (got, exact),
        (Err(got), Err(exact)) if got == *exact => {
            let causes = ["needs a `lease`", "is in use", "to remember"].into_iter();
            return Ok(causes.filter(|it| got.message.contains(it)).collect());
        }
        (got, _) => return Err(format!("{got:?}\nshould be {exact:?}")),
    };
    let mut events = vec![if got.granted { "granted" } else { "refused" }];
    for (got, exact) in got.readings.iter().zip(&exact.readings) {
        let [(got, got_balances), (wanted, balances)] = [got, exact].map(|it| {
            let (state, balances) = describe(&it.state);
            (
                (it.refused(), it.holds_lease, it.is_repeat, state),
                balances,
            )
        });
        let mut errors = got_balances
            .iter()
            .zip(&balances)
            .map(|(a, b)| (a - b).abs());
        if got != wanted || errors.any(|error| error > tolerance) {
            return Err(format!(
                "{got:?} {got_balances:?}\nshould be {wanted:?} {balances:?}"
            ));
        }
        events.extend(exact.is_repeat.then_some("repeat"));
    }
    Ok(events)
}

fn run_seed(script: &mut Script, seed: u64, scenario: Scenario) -> BTreeSet<&'static str> {
    script.redis.query::<()>("FLUSHALL");
    let start = Duration::from_secs(START_SECONDS[seed as usize % START_SECONDS.len()]);
    (script.now, script.epoch, script.latest_time) = (Time::ZERO + start, 0, LatestTime::default());
    let wall_micros = Arc::new(AtomicI64::new(0));
    let shown = wall_micros.clone();
    let clock = WallClock::new(move |_| Duration::from_micros(shown.load(Relaxed) as u64));
    let memory = MemoryStore::new(100, |_| false).with_wall_clock(clock.into());
    let (mut random, mut events) = (Generator::new(seed, scenario), BTreeSet::new());
    // The script is accurate to fifteen digits of the largest amount that these limits allow.
    let largest = random.limits.iter().map(Limits::capacity).max().unwrap();
    let tolerance = largest as f64 * 1e-14 + 1e-7;
    for _ in 0..60 {
        script.now = script.now + random.span();
        // The steps add up to less than two days, beyond which a key that was used needs a reset.
        let may_step = scenario == Scenario::ClockStepsBack && script.epoch > -86_400_000_000;
        if may_step && random.rng.u8(..6) == 0 {
            script.epoch -= 4 * random.span().as_micros() as i64;
        }
        wall_micros.store(script.clock().as_micros() as i64, Relaxed);
        memory.wall_clock().read(script.now);
        let batch: Vec<_> = (0..4).map(|_| random.transaction()).collect();
        let outcomes = script.run(1, batch.iter().map(|ops| (&ops[..], Mode::Apply)));
        for (ops, got) in batch.iter().zip(outcomes) {
            let keyed = |op: &RedisOp| op.with_key(Key::new(op.key.bucket().into()));
            let exact = memory.apply(&ops.iter().map(keyed).collect::<Vec<_>>(), script.now);
            match compare(got, &exact, tolerance) {
                Ok(happened) => events.extend(happened),
                Err(difference) => panic!("seed {seed}, {scenario:?}: {ops:?}\ngives {difference}"),
            }
            if let Ok(outcome @ Outcome { granted: true, .. }) = exact {
                random.remember(ops, &outcome);
            }
        }
    }
    events
}

fn agrees_with_memory(program: &str, seeds: std::ops::Range<u64>) {
    use Scenario::{ClockStepsBack, Days, LoneBuckets, ManyLimits, Seconds};
    let (mut script, mut events) = (Script::start(program), BTreeSet::new());
    for seed in seeds {
        for scenario in [LoneBuckets, Seconds, Days, ManyLimits, ClockStepsBack] {
            events.extend(run_seed(&mut script, seed, scenario));
        }
    }
    assert_eq!(events.len(), 6, "only {events:?} happened");
}

#[test]
#[ignore = "needs redis-server"]
fn the_script_agrees_with_the_memory_store_on_redis() {
    agrees_with_memory("redis-server", 0..12);
}

#[test]
#[ignore = "needs valkey-server"]
fn the_script_agrees_with_the_memory_store_on_valkey() {
    agrees_with_memory("valkey-server", 12..16);
}
