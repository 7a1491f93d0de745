//! Tests of the Lua script on a real Redis, with a clock that the test controls.

#[allow(dead_code, reason = "the system tests use the rest")]
#[path = "../../../tests/system/support/redis.rs"]
mod server;

use std::time::Duration;

use fastrand::Rng;
use server::Redis;

use super::script_call::{Mode, RedisOp, SOURCE, ScriptCall};
use crate::{
    bucket::{Limit, MAX_DURATION, MAX_TOKENS, Rate, Time},
    store::Holder,
    store::{Change, Key, MemoryStore, Op, Reading, RemoteRank},
};

/// A prelude that makes the script read the time from its last argument, and store keys without an
/// expiry, because expiry would follow the real clock.
const VIRTUAL_TIME: &str = "
    local real = redis
    local redis = { pcall = real.pcall, call = function(command, ...)
        if command == 'TIME' then return { 0, ARGV[#ARGV] } end
        if command == 'SET' then local key, value = ...; return real.call('SET', key, value) end
        return real.call(command, ...)
    end }
";
const EPOCH_MICROS: u64 = 1_800_000_000_000_000;

struct Script {
    connection: redis::Connection,
    now: Time,
    limit: Limit,
    redis: Redis,
}

impl Script {
    fn start(program: &str) -> Self {
        let redis = Redis::start_with(program, "save ''", &[]);
        let client = redis::Client::open(redis.url()).unwrap();
        Self {
            connection: client.get_connection().unwrap(),
            now: Time::ZERO,
            limit: Limit::per_second(10.0, 1),
            redis,
        }
    }

    fn advance(&mut self, millis: u64) {
        self.now = self.now + Duration::from_millis(millis);
    }

    fn run(&mut self, server: u64, transactions: &[Vec<RedisOp>]) -> Vec<Reading> {
        let mut call = ScriptCall::default();
        (transactions.iter()).for_each(|ops| call.push(ops.iter(), Mode::Apply));
        let source = [VIRTUAL_TIME, SOURCE].concat();
        let mut command = call.command(Some(&source), server, "news", &[]);
        command.arg(EPOCH_MICROS + self.now.since(Time::ZERO).as_micros() as u64);
        let reply: Vec<u8> = command.query(&mut self.connection).unwrap();
        call.decode_reply(&reply, self.now).unwrap().1
    }

    /// Applies one change to the test's bucket. Unless `limit` is changed, the bucket has a capacity
    /// of 1 and refills at ten tokens a second.
    fn apply_one(&mut self, server: u64, change: Change) -> Reading {
        let op = Op {
            key: "k".into(),
            limits: self.limit.into(),
            replaces_limit: true,
            is_inline: false,
            holder: Holder::None,
            shadow: false,
            pattern: None,
            change,
        };
        self.run(server, &[vec![op]]).remove(0)
    }
}

fn take(rank: RemoteRank) -> Change {
    Change::Take {
        tokens: 1,
        min_remaining: 0,
        lateness: Duration::ZERO,
        rank,
    }
}

fn reserve(rank: RemoteRank) -> Change {
    Change::Reserve {
        tokens: 1,
        due_in: Duration::ZERO,
        rank,
    }
}

fn waiter(id: u64) -> RemoteRank {
    RemoteRank {
        waiter: id,
        ..RemoteRank::default()
    }
}

fn random_limit(rng: &mut Rng) -> Limit {
    let (tokens, per, capacity) = match rng.u8(..8) {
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

fn random_transaction(rng: &mut Rng, limits: &[Limit]) -> Vec<RedisOp> {
    let mut keys = ["a", "b", "{c}", "d\r\n\0é"];
    rng.shuffle(&mut keys);
    let kind = rng.u8(..10);
    let op = |key: &&str| {
        let limit = limits[rng.usize(..limits.len())];
        let capacity = limit.capacity();
        let change = match kind {
            0 => Change::Adjust(rng.i64(-(capacity as i64)..=capacity as i64)),
            1 => Change::Pause(Duration::from_millis(rng.u64(..300))),
            2 if rng.bool() => Change::Reset,
            _ if rng.u8(..5) == 0 => Change::Read,
            _ => Change::Take {
                tokens: rng.u64(1..=capacity.div_ceil(2)),
                min_remaining: if rng.bool() {
                    0
                } else {
                    rng.u64(..=capacity / 2)
                },
                lateness: Duration::ZERO,
                rank: RemoteRank::default(),
            },
        };
        Op {
            key: key.to_string(),
            limits: limit.into(),
            replaces_limit: rng.u8(..3) == 0,
            is_inline: false,
            holder: Holder::None,
            shadow: rng.u8(..8) == 0,
            pattern: None,
            change,
        }
    };
    let count = 1 + usize::from(kind % 3);
    keys[..count].iter().map(op).collect()
}

fn agrees_with_memory(program: &str) {
    let mut script = Script::start(program);
    for seed in 0..60 {
        script.redis.query::<()>("FLUSHALL");
        let (mut rng, memory) = (Rng::with_seed(seed), MemoryStore::new(100, |_| false));
        let limits = [(); 3].map(|()| random_limit(&mut rng));
        // The script is accurate to fifteen digits of the largest balance that these limits allow.
        let tolerance = limits.iter().map(Limit::capacity).max().unwrap() as f64 * 1e-14 + 1e-7;
        for _ in 0..40 {
            script.now = script.now + Duration::from_micros(rng.u64(..400_000));
            let transactions: Vec<_> = (0..3)
                .map(|_| random_transaction(&mut rng, &limits))
                .collect();
            let mut readings = script.run(1, &transactions).into_iter();
            for transaction in &transactions {
                let keyed = |op: &RedisOp| op.with_key(Key::new(op.key.clone()));
                let ops: Vec<_> = transaction.iter().map(keyed).collect();
                for exact in memory.apply(&ops, script.now).unwrap().readings {
                    let got = readings.next().unwrap();
                    let facts = |of: &Reading| {
                        (
                            of.insufficient,
                            of.state.bucket().limit,
                            of.state.bucket().pause_left(),
                        )
                    };
                    assert_eq!(facts(&got), facts(&exact), "seed {seed}: {transaction:?}");
                    let error =
                        (got.state.bucket().remaining() - exact.state.bucket().remaining()).abs();
                    assert!(error <= tolerance, "seed {seed}: {got:?} for {exact:?}");
                }
            }
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn the_script_agrees_with_the_memory_store_on_redis() {
    agrees_with_memory("redis-server");
}

#[test]
#[ignore = "needs valkey-server"]
fn the_script_agrees_with_the_memory_store_on_valkey() {
    agrees_with_memory("valkey-server");
}

#[test]
#[ignore = "needs redis-server"]
fn a_clock_that_goes_back_adds_no_tokens() {
    let mut script = Script::start("redis-server");
    script.advance(1000);
    assert!(
        !script
            .apply_one(1, take(RemoteRank::default()))
            .insufficient
    );
    script.now = Time::ZERO;
    script.apply_one(1, Change::Adjust(0));
    script.advance(1050);
    assert_eq!(
        script.apply_one(1, Change::Read).state.bucket().remaining(),
        0.5
    );
}

#[test]
#[ignore = "needs redis-server"]
fn servers_are_served_round_robin_and_a_dead_servers_reservation_expires() {
    let mut script = Script::start("redis-server");
    script.apply_one(1, take(RemoteRank::default()));
    assert_eq!(script.apply_one(1, reserve(waiter(1))).reserved, 0);
    script.advance(1);
    assert_eq!(script.apply_one(2, reserve(waiter(1))).reserved, 1);

    script.advance(99);
    assert!(script.apply_one(2, take(waiter(1))).insufficient);
    assert!(
        script
            .apply_one(3, take(RemoteRank::default()))
            .insufficient
    );
    assert!(!script.apply_one(1, take(waiter(1))).insufficient);
    assert_eq!(script.apply_one(1, reserve(waiter(2))).reserved, 1);

    // Server 2 never takes the token that it reserved.
    script.advance(150);
    let refused = script.apply_one(1, take(waiter(2)));
    assert!(refused.insufficient);
    script.now = refused.reserved_until;
    assert_eq!(script.now.since(Time::ZERO), Duration::from_millis(300));
    assert!(!script.apply_one(1, take(waiter(2))).insufficient);
}

#[test]
#[ignore = "needs redis-server"]
fn three_servers_share_one_rate_evenly_and_waste_none_of_it() {
    let mut script = Script::start("redis-server");
    let mut grants = [0; 3];
    for _ in 0..300 {
        for (server, granted) in (1..).zip(&mut grants) {
            if !(script.apply_one(server, take(waiter(*granted + 1)))).insufficient {
                *granted += 1;
            }
            script.apply_one(server, reserve(waiter(*granted + 1)));
        }
        script.advance(20);
    }
    assert!(grants.iter().all(|granted| (19..=21).contains(granted)));
    assert_eq!(grants.iter().sum::<u64>(), 60);
}

#[test]
#[ignore = "needs redis-server"]
fn a_reservation_yields_to_higher_priority_and_to_less_headroom_and_can_be_released() {
    let mut script = Script::start("redis-server");
    let mut reserved_before_newcomer = |holder: RemoteRank, priority, is_released| {
        script.redis.query::<()>("FLUSHALL");
        script.apply_one(1, reserve(holder));
        if is_released {
            script.apply_one(1, Change::Release { waiter: 1 });
        }
        script.advance(1);
        let newcomer = RemoteRank {
            priority,
            ..RemoteRank::default()
        };
        script.apply_one(2, take(newcomer)).reserved
    };
    let with_headroom = RemoteRank {
        headroom: 1,
        ..waiter(1)
    };
    assert_eq!(reserved_before_newcomer(waiter(1), 0, false), 1);
    assert_eq!(reserved_before_newcomer(waiter(1), 1, false), 0);
    assert_eq!(reserved_before_newcomer(with_headroom, 0, false), 0);
    assert_eq!(reserved_before_newcomer(waiter(1), 0, true), 0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_server_with_slow_round_trips_keeps_its_share_of_a_fast_bucket() {
    let mut script = Script::start("redis-server");
    script.limit = Limit::per_second(1000.0, 1);
    script.apply_one(1, take(RemoteRank::default()));
    script.apply_one(1, reserve(waiter(1)));
    script.advance(8);
    let taken = (1..20).take_while(|&n| !script.apply_one(2, take(waiter(n))).insufficient);
    assert_eq!(taken.count(), 4);
}

#[test]
#[ignore = "needs redis-server"]
fn a_value_of_format_1_is_read_completely() {
    let mut script = Script::start("redis-server");
    let value = include_bytes!("../../../tests/fixtures/redis-bucket-v1.bin");
    let mut set = redis::cmd("SET");
    set.arg("k").arg(&value[..]);
    set.exec(&mut script.connection).unwrap();
    let Reading {
        state, reserved, ..
    } = script.apply_one(2, reserve(waiter(1)));
    let bucket = state.bucket();
    assert_eq!((bucket.remaining(), reserved), (-2.75, 3));
    assert_eq!(bucket.pause_left(), Duration::from_secs(5));
    assert_eq!(bucket.limit, Limit::per_second(10.0, 1));
}
