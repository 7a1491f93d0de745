//! Applies random operations to the store and to the model, and compares the two after each one.

use std::{sync::Arc, time::Duration};

use fastrand::Rng;

use super::{
    Fixture, NANOSECOND, comparison,
    key_model::{KeyModel, LeaseModel, LeaseUse},
    limit_model::{Clocks, Kind, SECOND, Spec},
    op,
    random_limits::{ALL_KINDS, Variety, random_specs},
    take_leaving,
};
use crate::{
    bucket::Time,
    fault::Reason,
    limit::UpstreamReport,
    store::{Change, Holder, Key, Lease, LeaseOwner, Op},
};

const OPERATIONS: usize = 250;

struct Scenario {
    rng: Rng,
    variety: Variety,
    fixture: Fixture,
    clocks: Clocks,
    keys: [KeyModel; 2],
    /// The last wait that the store reported, so that time can move to exactly its end.
    last_wait: Duration,
    /// The last call that had a lease, so that it can be repeated.
    last_lease: Option<LeaseModel>,
    seen: Seen,
}

/// How often each outcome has occurred, which shows that the scenarios reach it.
#[derive(Debug, Default)]
struct Seen {
    grants: u32,
    refusals: u32,
    repeats: u32,
    too_many_limits: u32,
}

impl Scenario {
    fn step(&mut self) {
        let key = self.rng.usize(..self.keys.len());
        match self.rng.u8(..24) {
            0..10 => self.take(key),
            10..14 => self.change(key),
            14..16 => self.renew_or_release(key),
            16 => _ = self.fixture.sweep(),
            17 => self.step_wall_clock(),
            _ => self.pass_time(),
        }
        self.compare();
    }

    fn compare(&mut self) {
        let wall = self.fixture.store.wall_clock().read(self.fixture.now).now();
        self.clocks.now = self.fixture.now.since(Time::ZERO).as_nanos() as i64;
        self.clocks.wall = wall.as_nanos() as i64;
        self.clocks.latest_wall = self.clocks.latest_wall.max(self.clocks.wall);
        for (key, model) in self.keys.iter_mut().enumerate() {
            model.advance(self.clocks);
            let read = Op {
                replaces_limit: false,
                ..op_on(key, &model.specs(), Change::Read)
            };
            let outcome = self.fixture.apply(&[read]).unwrap();
            comparison::assert_same_state(&outcome.readings[0].state, model);
        }
        let leases: usize = self.keys.iter().map(KeyModel::leases).sum();
        assert_eq!(self.fixture.store.leases(), leases);
    }

    fn pass_time(&mut self) {
        let span = match self.rng.u8(..8) {
            0 => self.last_wait,
            1 => self.last_wait.saturating_sub(NANOSECOND),
            2 => NANOSECOND,
            _ => nanos(self.span()),
        };
        self.fixture.advance(span);
    }

    fn step_wall_clock(&mut self) {
        let (wall, span) = (self.fixture.wall(), nanos(self.span()));
        (self.fixture).set_wall(if self.rng.bool() {
            wall + span
        } else {
            wall - span
        });
    }

    fn take(&mut self, first_key: usize) {
        let keys = match self.rng.u8(..4) {
            0 => 0..self.keys.len(),
            _ => first_key..first_key + 1,
        };
        let specs = [0, 1].map(|key| self.specs_for(key));
        let capacity = |key: usize| specs[key].iter().map(|it| it.capacity).min().unwrap();
        let mut tokens_of = |key| {
            let max = if self.rng.bool() { 1 } else { capacity(key) };
            (key, self.rng.i64(1..=max))
        };
        let claims = keys.map(&mut tokens_of).collect();
        let fits = |it: &LeaseModel| (it.claims.iter()).all(|&(key, it)| it <= capacity(key));
        let repeat = self.last_lease.clone().filter(fits);
        let lease = (repeat.filter(|_| self.rng.u8(..6) == 0)).unwrap_or(self.lease(claims));
        self.last_lease = Some(lease.clone());
        let (has_lease, ttl) = (self.rng.u8(..20) > 0, self.span() + SECOND / 10);

        let (mut after, mut ops, mut uses) = (self.keys.clone(), Vec::new(), Vec::new());
        let mut required = Vec::new();
        for &(key, tokens) in &lease.claims {
            let headroom =
                self.rng.i64(0..=capacity(key) - tokens) * i64::from(self.rng.u8(..5) == 0);
            let mut op = op_on(
                key,
                &specs[key],
                take_leaving(tokens as u64, headroom as u64),
            );
            if has_lease {
                op.holder = holder(&lease, ttl);
            }
            ops.push(op);
            required.push((key, tokens + headroom));
            let changed = after[key].set_limits(&specs[key]);
            self.seen.too_many_limits += u32::from(changed.is_err());
            uses.push(changed.and_then(|()| after[key].use_of(has_lease.then_some(&lease))));
        }
        let is_repeat = uses.contains(&Ok(LeaseUse::Repeat));
        let fault = uses.iter().find_map(|it| it.err());
        let is_misused = is_repeat && uses.contains(&Ok(LeaseUse::New));
        let fault = fault.or(is_misused.then_some(Reason::InvalidRequest));

        let outcome = self.fixture.apply(&ops);
        assert_eq!(outcome.as_ref().err().map(|it| it.reason), fault, "{ops:?}");
        let Ok(outcome) = outcome else { return };
        let has_tokens = |&(key, tokens): &(usize, i64)| after[key].wait_for(tokens).1 == 0;
        let granted = is_repeat || required.iter().all(has_tokens);
        assert_eq!(outcome.granted, granted, "{ops:?} on {after:?}");
        for (at, reading) in outcome.readings.iter().enumerate() {
            let ((key, tokens), lease_use) = (lease.claims[at], uses[at].unwrap());
            let model = &mut after[key];
            assert_eq!(reading.holds_lease, granted && lease_use != LeaseUse::None);
            match (granted, lease_use) {
                (false, _) => {
                    let (state, now) = (&reading.state, self.fixture.now);
                    self.last_wait =
                        comparison::assert_same_wait(state, model, required[at].1, now);
                    assert_eq!(reading.insufficient, !self.last_wait.is_zero());
                }
                (true, LeaseUse::Repeat) => _ = model.renew(&lease, ttl),
                (true, LeaseUse::New) => model.hold(lease.clone(), tokens, ttl),
                (true, LeaseUse::None) => {}
            }
            if granted && !is_repeat {
                model.adjust(-tokens);
            }
        }
        self.keys = after;
        self.seen.grants += u32::from(granted);
        self.seen.refusals += u32::from(!granted);
        self.seen.repeats += u32::from(is_repeat);
    }

    fn change(&mut self, key: usize) {
        let specs = self.specs_for(key);
        let (mut after, tokens) = (self.keys[key].clone(), self.rng.i64(-15..15));
        let fault = after.set_limits(&specs).err();
        let change = match self.rng.u8(..40) {
            0 => {
                after.reset();
                Change::Reset
            }
            1..6 => {
                let span = self.span() / 4;
                after.pause(span);
                Change::Pause(nanos(span))
            }
            6..18 => {
                // The rules leave open which of several fixed windows a report is about.
                let fixed = specs.iter().filter(|it| it.kind == Kind::Fixed).count();
                let resets_after = (fixed < 2 && self.rng.bool()).then(|| self.span() + 1);
                let (tokens, at_most) = (tokens / 10, self.rng.u64(..15));
                after.adjust(tokens);
                after.follow(at_most as i64, resets_after);
                let report = UpstreamReport {
                    at_most,
                    resets_after: resets_after.map(nanos),
                };
                Change::Follow(tokens, report)
            }
            _ => {
                after.adjust(tokens);
                Change::Adjust(tokens)
            }
        };
        let outcome = self.fixture.apply(&[op_on(key, &specs, change)]);
        assert_eq!(outcome.err().map(|it| it.reason), fault);
        if fault.is_none() {
            self.keys[key] = after;
        }
    }

    fn renew_or_release(&mut self, key: usize) {
        let (change, ttl) = match self.rng.bool() {
            true => (Change::RenewLease, self.span() + SECOND / 10),
            false => (Change::ReleaseLease, 0),
        };
        let lease = self.lease(Vec::new());
        let op = Op::without_limits(Key::new(key.to_string()), change, holder(&lease, ttl));
        let is_held = self.fixture.apply(&[op]).unwrap().readings[0].holds_lease;
        assert_eq!(is_held, self.keys[key].renew(&lease, ttl) && ttl > 0);
    }

    /// There are so few ids and clients that they often collide.
    fn lease(&mut self, claims: Vec<(usize, i64)>) -> LeaseModel {
        LeaseModel {
            id: self.rng.u8(..8),
            client: u8::from(self.rng.u8(..8) == 0),
            claims,
        }
    }

    /// Returns a time of a random magnitude, from milliseconds to a minute or two.
    fn span(&mut self) -> i64 {
        let max = [SECOND / 50, SECOND / 2, 3 * SECOND, 100 * SECOND];
        let max = max[self.rng.usize(..16) / 5];
        self.rng.i64(0..max)
    }

    fn specs_for(&mut self, key: usize) -> Vec<Spec> {
        match self.rng.u8(..100) < self.variety.changes {
            true => random_specs(&mut self.rng, self.variety),
            false => self.keys[key].specs(),
        }
    }
}

fn op_on(key: usize, specs: &[Spec], change: Change) -> Op<Key> {
    let texts: Vec<_> = specs.iter().map(Spec::to_string).collect();
    op(key, &texts.join("; "), change)
}

fn holder(lease: &LeaseModel, ttl: i64) -> Holder {
    let claims = (lease.claims.iter()).map(|&(key, tokens)| (["0", "1"][key], tokens as u64));
    Holder::Lease(Arc::new(Lease {
        id: lease.id.to_string().into(),
        ttl: nanos(ttl),
        owner: LeaseOwner::client(&lease.client.to_string()),
        claims: Lease::digest_of_claims(claims),
        call: 1,
    }))
}

fn nanos(span: i64) -> Duration {
    Duration::from_nanos(span as u64)
}

fn run(seeds: u64, kinds: &'static [Kind], max_limits: usize, changes: u8) -> Seen {
    let (mut seen, variety) = (
        Seen::default(),
        Variety {
            kinds,
            max_limits,
            changes,
        },
    );
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut scenario = Scenario {
            rng: Rng::with_seed(seed),
            variety,
            fixture: Fixture::new(),
            clocks: Clocks::default(),
            keys: Default::default(),
            last_wait: Duration::ZERO,
            last_lease: None,
            seen,
        };
        for key in &mut scenario.keys {
            (key.set_limits(&random_specs(&mut scenario.rng, variety))).unwrap();
        }
        scenario.compare();
        (0..OPERATIONS).for_each(|_| scenario.step());

        scenario.fixture.advance(100 * super::HOUR);
        scenario.fixture.sweep();
        let store = &scenario.fixture.store;
        assert_eq!((store.len(), store.leases()), (0, 0));
        seen = scenario.seen;
    }
    assert!(seen.grants > 100 && seen.refusals > 100, "{seen:?}");
    seen
}

#[test]
fn l2_l4_l5_l11_a_sliding_window_matches_the_model() {
    run(20, &[Kind::Sliding], 1, 0);
}

#[test]
fn l3_l4_l5_l11_a_fixed_window_matches_the_model() {
    run(20, &[Kind::Fixed], 1, 0);
}

#[test]
fn l3_l4_l5_l11_a_calendar_window_matches_the_model() {
    run(20, &[Kind::Calendar], 1, 0);
}

#[test]
fn l7_l8_leases_match_the_model() {
    assert!(run(20, &[Kind::Concurrent], 1, 5).repeats > 20);
}

#[test]
fn l1_several_limits_match_the_model() {
    assert!(run(30, &ALL_KINDS, 5, 0).repeats > 0);
}

#[test]
fn l6_changing_limits_match_the_model() {
    run(30, &ALL_KINDS, 1, 30);
    run(30, &ALL_KINDS, 3, 30);
}

#[test]
fn l6_a_key_remembers_as_many_limits_as_the_model() {
    assert!(run(10, &ALL_KINDS, 8, 50).too_many_limits > 0);
}
