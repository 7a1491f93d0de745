//! Runs the scheduler through random scenarios in virtual time, and checks its invariants.
//!
//! A seed has either one server with the memory store, or two that share a remote store and their
//! workers. It has a phase in which faults are injected, and a recovery phase in which all calls
//! and jobs must finish. `SIMULATION_SEEDS=5000..6000` picks the seeds.

mod callers;
mod holders;
mod jobs;
mod ledger;
mod limits;
mod link;
mod overlapping_keys;
mod reservations;
mod slot_checks;
mod slot_scenarios;
mod store;
mod two_servers;
mod workers;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Wake, Waker},
    time::Duration,
};

use fastrand::Rng;
use limits::Kinds;

use crate::{
    bucket::Time,
    dispatch::{AttemptOutcome, Bounds, Scheduler},
    limit::Limits,
    limiter::{
        Activity, Claim, Policy,
        waiting::{QueueTable, WaitQueues, WaiterId},
    },
    store::Key,
};

const FAULT_PHASE: Duration = Duration::from_secs(10);
/// This is several times what the slowest limit needs for all that the fault phase can request.
const RECOVERY_PHASE: Duration = Duration::from_secs(600);
/// Without faults, something is granted this often. It is longer than any pause or debt, and shorter
/// than an attempt's lease, whose expiry would hide a lost wake-up.
const MAX_IDLE: Duration = Duration::from_secs(12);
const HANDLERS: [&str; 2] = ["a", "b"];
/// The first `FIXED_KEYS` keep their limits and get no refunds, so their grants can be checked.
const KEYS: usize = 6;
const FIXED_KEYS: usize = 4;

/// A server's position in `World::servers`.
type ServerId = usize;

struct World {
    rng: Rng,
    now: Time,
    injects_faults: bool,
    servers: Vec<Server>,
    policy: Policy,
    activity: Arc<Activity>,
    store: store::Store,
    link: link::Link,
    ledger: ledger::Ledger,
    /// All the claims of each item ever sent, by its id.
    item_claims: Vec<Vec<Claim>>,
    max_item_claims: usize,
    /// A scenario sets this if it must find a task running.
    min_task_time: Duration,
    succeeded_items: usize,
    kinds: Kinds,
    limits: Vec<Limits>,
    holders: holders::Holders,
    /// The calls whose tokens are there, each with the time since which they have been.
    unserved: Vec<((ServerId, WaiterId), Time)>,
    jobs: Vec<jobs::Caller>,
    workers: Vec<workers::Worker>,
}

struct Server {
    scheduler: Scheduler,
    calls: callers::Calls,
}

/// A stream is polled only after it has been woken, so a lost wake-up shows as a job that never ends.
struct WakeFlag(AtomicBool);

impl WakeFlag {
    fn new() -> Arc<Self> {
        Arc::new(Self(AtomicBool::new(true)))
    }

    /// Returns a waker to poll with, if the flag has been set since the last call.
    fn take(self: &Arc<Self>) -> Option<Waker> {
        self.0.swap(false, Relaxed).then(|| self.clone().into())
    }
}

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

impl World {
    /// There is one server for each entry of `round_trips`.
    fn new(mut rng: Rng, round_trips: Vec<store::RoundTrips>) -> Self {
        let activity = Arc::new(Activity::default());
        let (servers, store) = (round_trips.len(), store::Store::new(round_trips));
        let job_bytes = if rng.bool() { 4000 } else { 1 << 20 };
        let bounds = Bounds {
            jobs: 100,
            workers: 100,
            job_bytes,
            total_bytes: job_bytes * 2,
        };
        let server = |_| {
            let table = QueueTable::new(Arc::default(), Arc::default(), activity.clone())
                .with_wall_clock(limits::wall_clock());
            let queues = WaitQueues::new(table, 1000, store.is_remote());
            Server {
                scheduler: Scheduler::new(queues, bounds, rng.u64(..)),
                calls: callers::Calls::default(),
            }
        };
        let mut world = Self {
            now: Time::ZERO,
            injects_faults: false,
            servers: (0..servers).map(server).collect(),
            policy: Policy::default(),
            activity,
            store,
            link: link::Link::new(Duration::from_millis(rng.u64(1..20))),
            ledger: ledger::Ledger::default(),
            item_claims: Vec::new(),
            max_item_claims: 2,
            min_task_time: Duration::ZERO,
            succeeded_items: 0,
            kinds: Kinds::OnlyBuckets,
            limits: (0..KEYS)
                .map(|_| Kinds::OnlyBuckets.random(&mut rng))
                .collect(),
            holders: holders::Holders::default(),
            unserved: Vec::new(),
            jobs: Vec::new(),
            workers: Vec::new(),
            rng,
        };
        world.connect();
        world
    }

    fn random(mut rng: Rng) -> Self {
        if rng.bool() {
            return Self::new(rng, vec![[Duration::ZERO; KEYS]]);
        }
        // Half of the remote stores have three nodes, each at its own distance from each server.
        let nodes = if rng.bool() { 1 } else { 3 };
        let round_trips = [(); 2].map(|()| {
            let to_nodes = [(); 3].map(|()| Duration::from_micros(rng.u64(500..30_000)));
            std::array::from_fn(|key| to_nodes[key % nodes])
        });
        Self::new(rng, round_trips.into())
    }

    fn with_every_kind(mut self) -> Self {
        self.kinds = Kinds::All;
        self.limits.fill_with(|| Kinds::All.random(&mut self.rng));
        self
    }

    fn inject_faults(&mut self) {
        self.injects_faults = true;
        // With short runs, outcomes and messages arrive while a scheduler has work left.
        if self.fault_occurs(4) {
            for server in &mut self.servers {
                server.scheduler.set_max_steps(self.rng.usize(1..20));
            }
        }
        while self.now < Time::ZERO + FAULT_PHASE {
            let next = self.now + self.random_delay(150);
            self.run_until(next);
            let (server, span) = (self.random_server(), self.random_delay(600));
            match self.rng.u8(..20) {
                0..6 => self.make_a_call(true),
                6..9 => self.make_a_call(false),
                9 => self.cancel_a_call(server),
                10..12 => self.change_a_bucket(server),
                12..14 => self.open_a_job(server),
                14 if self.rng.bool() => self.cancel_a_job(),
                15..17 => self.add_a_worker(),
                17 => self.end_a_worker(),
                18 if self.fault_occurs(3) => self.break_the_link(span),
                19 => self.start_outage(server, span),
                _ => {}
            }
        }
        self.injects_faults = false;
        self.repair_workers();
    }

    /// Runs until all calls and jobs have ended, and makes the checks that need the whole history.
    fn finish(&mut self) {
        let start = self.now;
        while self.calls() + self.jobs.len() + self.holders.len() > 0 {
            let idle = self.now.since(self.ledger.last_grant().max(start));
            let (calls, jobs) = (self.calls(), self.jobs.len());
            assert!(
                self.now < Time::ZERO + RECOVERY_PHASE && (idle < MAX_IDLE || calls + jobs == 0),
                "starved: {calls} calls and {jobs} jobs at {:?}, and no grant for {idle:?}",
                self.now
            );
            self.run_for(Duration::from_secs(1));
        }
        self.remove_workers();
        self.run_for(Duration::from_secs(1));
        self.assert_slots_are_free();
        assert!(
            self.servers.iter().all(|it| it.scheduler.is_empty()),
            "something was left behind in a server"
        );
        assert!(self.store.is_empty(), "a reservation was never released");
        for (key, limit) in self.limits.iter().enumerate().take(FIXED_KEYS) {
            limits::assert_kept(self.ledger.grants(key), limit, self.store.longest_reply());
        }
    }

    fn run_for(&mut self, span: Duration) {
        self.run_until(self.now + span);
    }

    fn run_until(&mut self, end: Time) {
        loop {
            self.run_until_idle();
            while self.poll_workers() | self.poll_jobs() | self.poll_holders() {}
            self.check_slots();
            self.check_no_call_is_stuck();
            for (id, server) in self.servers.iter().enumerate() {
                let attempts = server.scheduler.totals().attempts;
                (self.ledger).check_holds_no_tokens(
                    id,
                    attempts.get(AttemptOutcome::Cancelled),
                    self.now,
                );
            }
            if self.now == end {
                return;
            }
            let lateness = self.random_delay(2);
            let timers = (self.servers.iter()).map(|it| it.scheduler.next_timer() + lateness);
            let next = timers
                .chain(self.workers.iter().map(workers::Worker::next_answer))
                .chain(self.jobs.iter().map(|job| job.next_read(self.now)))
                .chain([self.store.next_event(), self.link.next_event()])
                .chain([self.holders.next_action()])
                .fold(end, Time::min);
            self.now = next.max(self.now);
        }
    }

    fn run_until_idle(&mut self) {
        for _ in 0..1_000_000 {
            for server in 0..self.servers.len() {
                self.run_scheduler(server);
                self.send_messages(server);
                self.check_finished_calls(server);
                (self.scheduler(server).take_wakers().into_iter()).for_each(Waker::wake);
            }
            let is_behind = self.servers.iter().any(|it| it.scheduler.is_behind());
            if !self.step_store() && !self.step_link() && !is_behind {
                return;
            }
        }
        panic!("the servers never become idle");
    }

    fn scheduler(&mut self, server: ServerId) -> &mut Scheduler {
        &mut self.servers[server].scheduler
    }

    fn calls(&self) -> usize {
        self.servers.iter().map(|server| server.calls.len()).sum()
    }

    fn random_server(&mut self) -> ServerId {
        self.rng.usize(..self.servers.len())
    }

    fn claims(&mut self, max: usize) -> Vec<Claim> {
        let mut keys: Vec<usize> = (0..KEYS).collect();
        self.rng.shuffle(&mut keys);
        keys.truncate(self.rng.usize(..=max));
        let claim = |key: usize| {
            let limit = self.limits[key].clone();
            let max_tokens = if self.rng.u8(..4) == 0 {
                limit.capacity()
            } else {
                1
            };
            let tokens = if self.rng.u8(..20) == 0 {
                0
            } else {
                self.rng.u64(1..=max_tokens)
            };
            let headroom = if self.rng.u8(..5) == 0 {
                self.rng.u64(..=limit.capacity() - tokens)
            } else {
                0
            };
            Claim {
                key: Key::new(key.to_string()),
                tokens,
                headroom,
                limit: Some(limit),
            }
        };
        keys.into_iter().map(claim).collect()
    }

    /// Returns a random duration of up to `max` milliseconds.
    fn random_delay(&mut self, max: u64) -> Duration {
        Duration::from_micros(self.rng.u64(..=max * 1000))
    }

    /// Returns true once in `odds` calls on average, but only in the fault phase.
    fn fault_occurs(&mut self, odds: u8) -> bool {
        self.injects_faults && self.rng.u8(..odds) == 0
    }
}

fn key_number(key: &Key) -> usize {
    usize::from(key.as_str().as_bytes()[0] - b'0')
}

/// Runs a scenario with the first `count` seeds, or with those of `SIMULATION_SEEDS`.
fn for_each_seed(count: u64, scenario: fn(Rng)) {
    let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or(format!("0..{count}"));
    let (first, end) = seeds
        .split_once("..")
        .expect("SIMULATION_SEEDS is a range, such as 0..300");
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        let result = std::panic::catch_unwind(|| scenario(Rng::with_seed(seed)));
        assert!(
            result.is_ok(),
            "run again with SIMULATION_SEEDS={seed}..{}",
            seed + 1
        );
    }
}

fn with_random_faults(mut world: World) {
    world.inject_faults();
    world.finish();
}

#[test]
fn the_rules_hold_under_random_faults() {
    for_each_seed(200, |rng| with_random_faults(World::random(rng)));
}

#[test]
fn the_rules_hold_for_every_kind_of_limit() {
    for_each_seed(40, |rng| {
        with_random_faults(World::random(rng).with_every_kind());
    });
}
