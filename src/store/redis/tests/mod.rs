//! Tests of the Lua script on a real Redis, with a clock that the test controls.

mod agreement;
mod buckets;
mod formats;
mod sharing;
mod splits;

use std::{sync::Arc, time::Duration};

use super::{
    names::RedisKey,
    script_call::{Caller, MAX_LEASES, Mode, RedisOp, SOURCE, ScriptCall},
    script_reply::{Decoder, ScriptReply, time_of},
    test_server::Redis,
};
use crate::{
    bucket::{Limit, Time},
    fault::Fault,
    limit::{LatestTime, Limits},
    store::{Change, Holder, Lease, LeaseOwner, Op, Outcome, Reading, RemoteRank},
};

/// A prelude that makes a script read the time from its last argument, and store keys without an
/// expiry, because expiry would follow the real clock. It also counts the messages that are published.
const VIRTUAL_TIME: &str = "
    local real = redis
    local redis = { call = function(command, ...)
        if command == 'TIME' then return { 0, ARGV[#ARGV] } end
        if command == 'SET' then local key, value = ...; return real.call('SET', key, value) end
        return real.call(command, ...)
    end, pcall = function(command, ...)
        if command == 'PUBLISH' then return real.call('INCR', 'published') end
        return real.pcall(command, ...)
    end }
";

struct Script {
    connection: redis::Connection,
    source: String,
    now: Time,
    /// What Redis's clock shows when `now` is zero, in microseconds.
    epoch: i64,
    latest_time: LatestTime,
    limits: Limits,
    max_leases: usize,
    redis: Redis,
}

impl Script {
    fn start(program: &str) -> Self {
        let redis = Redis::start_with(program, "save ''", &[]);
        let client = redis::Client::open(redis.url()).unwrap();
        Self {
            connection: client.get_connection().unwrap(),
            source: [VIRTUAL_TIME, SOURCE].concat(),
            now: Time::ZERO,
            epoch: 1_800_000_000_000_000,
            latest_time: LatestTime::default(),
            limits: Limit::per_second(10.0, 1).into(),
            max_leases: MAX_LEASES,
            redis,
        }
    }

    fn with_limits(limits: &str) -> Self {
        Self {
            limits: limits.parse().unwrap(),
            ..Self::start("redis-server")
        }
    }

    fn advance(&mut self, millis: u64) {
        self.now = self.now + Duration::from_millis(millis);
    }

    fn clock(&self) -> Duration {
        let elapsed = self.now.since(Time::ZERO).as_micros() as i64;
        Duration::from_micros((self.epoch + elapsed) as u64)
    }

    fn run<'a>(
        &mut self,
        server: u64,
        transactions: impl IntoIterator<Item = (&'a [RedisOp], Mode)>,
    ) -> Vec<Result<Outcome, Fault>> {
        let mut call = ScriptCall::default();
        (transactions.into_iter()).for_each(|(ops, mode)| call.push(ops, mode));
        for _ in 0..3 {
            let (max_leases, latest_second) = (self.max_leases, self.latest_time.second());
            let caller = Caller {
                server,
                max_leases,
                latest_second,
                ..Caller::default()
            };
            let mut command = call.command(Some(&self.source), caller);
            command.arg(self.clock().as_micros() as u64);
            let reply: Vec<u8> = command.query(&mut self.connection).unwrap();
            self.latest_time.observe(time_of(&reply).unwrap());
            let decoder = Decoder {
                max_leases,
                latest_second,
                now: self.now,
            };
            match decoder.decode(&reply, call.transactions()).unwrap() {
                ScriptReply::Outcomes(outcomes) => return outcomes,
                ScriptReply::MissingWindows(windows) => call.add_windows(windows),
            }
        }
        panic!("the script keeps asking for windows");
    }

    /// Returns an operation on the test's key. Unless `limits` is changed, the key has a bucket with a
    /// capacity of 1 that refills at ten tokens a second.
    fn op(&self, change: Change, holder: Holder) -> RedisOp {
        Op {
            limits: self.limits.clone(),
            replaces_limit: true,
            ..Op::without_limits(RedisKey::new("", "k"), change, holder)
        }
    }

    /// Applies each operation as a transaction of its own, all in one call.
    fn apply_each(&mut self, server: u64, ops: &[RedisOp]) -> Vec<Result<Reading, Fault>> {
        let outcomes = self.run(server, ops.chunks(1).map(|op| (op, Mode::Apply)));
        let reading = |outcome: Result<Outcome, _>| Ok(outcome?.readings.remove(0));
        outcomes.into_iter().map(reading).collect()
    }

    fn apply_as(&mut self, server: u64, change: Change, holder: Holder) -> Reading {
        let op = self.op(change, holder);
        self.apply_each(server, &[op]).remove(0).unwrap()
    }

    fn apply_one(&mut self, server: u64, change: Change) -> Reading {
        self.apply_as(server, change, Holder::None)
    }

    fn remaining(&mut self) -> f64 {
        let state = self.apply_one(0, Change::Read).state;
        state.summary(None).remaining
    }

    fn set_value(&mut self, value: &[u8]) {
        let mut set = redis::cmd("SET");
        set.arg("k").arg(value).exec(&mut self.connection).unwrap();
    }

    /// Returns true if other servers have been notified since the last call of this.
    fn has_published(&self) -> bool {
        self.redis.query("DEL published")
    }
}

fn take_many(tokens: u64, rank: RemoteRank) -> Change {
    Change::Take {
        tokens,
        min_remaining: 0,
        lateness: Duration::ZERO,
        rank,
    }
}

fn take(rank: RemoteRank) -> Change {
    take_many(1, rank)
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

fn lease(id: impl ToString, ttl_millis: u64) -> Holder {
    Holder::Lease(Arc::new(Lease {
        id: id.to_string().into(),
        ttl: Duration::from_millis(ttl_millis),
        owner: LeaseOwner::ANONYMOUS,
        claims: 7,
        call: 1,
    }))
}
