//! Encodes the arguments of the script, whose layout `lua/arguments.lua` documents.

use std::{borrow::Borrow, hash::Hash, sync::LazyLock, time::Duration};

use bytes::BufMut;
use hashbrown::HashMap;
use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use super::{
    names::RedisKey,
    packed_limits::{LIMIT_BYTES, pack_calendar, pack_limit, pack_parts},
};
use crate::{
    limit::{Calendar, Limits, Part},
    store::{Change, Holder, Lease, Op, RemoteRank},
};

/// The files are joined in the order of their dependencies. A batch of token buckets skips most of
/// them, since Redis defines a script's functions again in every call.
pub const SOURCE: &str = concat!(
    include_str!("lua/arguments.lua"),
    include_str!("lua/bucket.lua"),
    include_str!("lua/reservations.lua"),
    include_str!("lua/bucket_operation.lua"),
    include_str!("lua/value.lua"),
    include_str!("lua/fetch.lua"),
    "if needs_all_kinds then\n",
    include_str!("lua/usage.lua"),
    include_str!("lua/fixed_window.lua"),
    include_str!("lua/calendar_window.lua"),
    include_str!("lua/sliding_window.lua"),
    include_str!("lua/leases.lua"),
    include_str!("lua/key_state.lua"),
    include_str!("lua/sharing.lua"),
    include_str!("lua/extension.lua"),
    include_str!("lua/operation.lua"),
    "end\n",
    include_str!("lua/transactions.lua"),
);
static DIGEST: LazyLock<String> = LazyLock::new(|| redis::Script::new(SOURCE).get_hash().into());

/// The most leases that a key has room for. `lua/operation.lua` has the same number, and the reason.
pub const MAX_LEASES: usize = 10_000;
/// A call has the windows of this many seconds, from the latest time seen on Redis's clock. That time
/// is rounded down and up to half a second old, so the script seldom has to ask for another.
const SECONDS_OF_WINDOWS: u64 = 4;

pub type RedisOp = Op<RedisKey>;
pub type Ops = SmallVec<[RedisOp; 1]>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mode {
    Apply,
    /// Reports whether the transaction would be granted, but takes no tokens.
    DryRun,
    /// The transaction is part of one that repeats a grant, so it is granted and takes nothing.
    Repeat,
}

/// The script's code for [`Mode::Apply`] on a transaction that it has a faster way to apply.
const PLAIN_TAKE: u8 = 3;

/// The script's codes for the kinds of operation.
enum OpKind {
    Read,
    Adjust,
    Pause,
    Reset,
    Refund,
    Follow,
    RenewLease,
    ReleaseLease,
    AbandonLease,
    Take,
    Reserve,
    Release,
}

/// What the script must know of the server that calls it.
#[derive(Clone, Copy, Default)]
pub struct Caller<'a> {
    pub server: u64,
    pub changes_channel: &'a str,
    /// The servers whose remote reservations count. An empty list means all servers.
    pub live_servers: &'a [u64],
    /// The most leases that callers may hold on one key.
    pub max_leases: usize,
    /// The latest second that Redis's clock is known to have shown.
    pub latest_second: u64,
}

/// The transactions for one call of the script. All of their keys must be in the same hash slot.
#[derive(Default)]
pub struct ScriptCall<'a> {
    transactions: Vec<&'a [RedisOp]>,
    encoded: Vec<u8>,
    keys: Interner<&'a str>,
    /// The limits and the leases that operations refer to.
    values: Interner<SmallVec<[u8; LIMIT_BYTES]>>,
    /// The calendars of the operations' limits, by their packed form.
    calendars: HashMap<Vec<u8>, Calendar>,
    requested_windows: Vec<(u64, Calendar)>,
    /// Some operation's limits are more than one token bucket.
    needs_all_kinds: bool,
}

impl<'a> ScriptCall<'a> {
    /// Returns a call without transactions, for which the script sets and deletes `key`.
    pub fn probe(key: &'a str) -> Self {
        let mut call = Self::default();
        call.keys.intern(&key, || key);
        call
    }

    /// Returns each of the call's keys once.
    pub fn keys(&self) -> &[&'a str] {
        &self.keys.values
    }

    pub fn transactions(&self) -> &[&'a [RedisOp]] {
        &self.transactions
    }

    /// Adds a transaction.
    pub fn push(&mut self, ops: &'a [RedisOp], mode: Mode) {
        self.transactions.push(ops);
        let mode = match ops {
            [op] if mode == Mode::Apply && is_plain_take(op) => PLAIN_TAKE,
            _ => mode as u8,
        };
        self.encoded.put_slice(&[ops.len() as u8, mode]);
        ops.iter().for_each(|op| self.push_op(op));
    }

    /// Also sends each of these calendars' windows from a second on, as the script has asked.
    pub fn add_windows(&mut self, windows: Vec<(u64, Calendar)>) {
        self.requested_windows.extend(windows);
    }

    /// Builds an `EVALSHA` command, or an `EVAL` if `source` is given. `EVAL` also makes Redis cache
    /// the script.
    pub fn command(&self, source: Option<&str>, caller: Caller) -> redis::Cmd {
        let live_servers = caller.live_servers.iter().flat_map(|id| id.to_le_bytes());
        let mut command = redis::cmd(if source.is_some() { "EVAL" } else { "EVALSHA" });
        command
            .arg(source.unwrap_or(&DIGEST))
            .arg(self.keys.values.len())
            .arg(&self.keys.values)
            .arg(&self.encoded[..])
            .arg(&caller.server.to_le_bytes()[..])
            .arg(caller.changes_channel)
            .arg(live_servers.collect::<Vec<u8>>())
            .arg(self.settings(caller));
        for value in &self.values.values {
            command.arg(&value[..]);
        }
        command
    }

    fn settings(&self, caller: Caller) -> Vec<u8> {
        let mut settings = vec![self.needs_all_kinds.into()];
        settings.put_f64_le(caller.max_leases as f64);
        settings.put_f64_le(caller.latest_second as f64);
        let own = self.calendars.values().map(|it| (caller.latest_second, it));
        let requested = self
            .requested_windows
            .iter()
            .map(|(first, it)| (*first, it));
        for (first, calendar) in own.chain(requested) {
            let (packed, mut covered_until) = (pack_calendar(calendar), 0);
            for second in first..first + SECONDS_OF_WINDOWS {
                if second >= covered_until {
                    let window = calendar.window_at(second);
                    settings.put_f64_le(window.start as f64);
                    settings.put_f64_le(window.end as f64);
                    settings.put_u16_le(packed.len() as u16);
                    settings.put_slice(&packed);
                    covered_until = window.end;
                }
            }
        }
        settings
    }

    fn push_op(&mut self, op: &'a RedisOp) {
        let (kind, numbers, rank) = fields_of(op.change);
        let key = self.keys.intern(&&*op.key, || &op.key);
        let limits = self.intern_limits(&op.limits);
        let holder = match &op.holder {
            Holder::None => 0,
            Holder::SkipsSlots => 1,
            Holder::Lease(lease) => 2 + self.intern_value(&pack_lease(lease)),
        };
        let encoded = &mut self.encoded;
        encoded.put_u8(kind as u8);
        encoded.put_slice(&[op.replaces_limit, op.is_inline, op.shadow].map(u8::from));
        ([key, limits, holder].into_iter()).for_each(|index| encoded.put_u16_le(index));
        numbers.into_iter().for_each(|n| encoded.put_f64_le(n));
        if let Some(rank) = rank {
            encoded.put_i32_le(rank.priority);
            encoded.put_f64_le(rank.headroom as f64);
            encoded.put_f64_le(rank.waiter as f64);
            encoded.put_f64_le(micros(rank.age));
        }
    }

    fn intern_limits(&mut self, limits: &Limits) -> u16 {
        if let Limits::Bucket(limit) = limits {
            return self.intern_value(&pack_limit(limit));
        }
        self.needs_all_kinds = true;
        let (parts, known) = (limits.parts(), self.values.values.len());
        let index = self.intern_value(&pack_parts(&parts));
        for part in parts.iter().filter(|_| usize::from(index) == known) {
            if let Part::Calendar(_, calendar) = part {
                self.calendars
                    .insert(pack_calendar(calendar), calendar.clone());
            }
        }
        index
    }

    fn intern_value(&mut self, value: &[u8]) -> u16 {
        self.values.intern(value, || value.into())
    }
}

fn is_plain_take(op: &RedisOp) -> bool {
    let is_direct = |lateness: Duration, rank: RemoteRank| lateness.is_zero() && rank.waiter == 0;
    matches!(op.change, Change::Take { lateness, rank, .. } if is_direct(lateness, rank))
        && matches!((&op.limits, &op.holder), (Limits::Bucket(_), Holder::None))
}

/// Returns a change's kind, its amount, operand and time, and its rank if the kind has one.
fn fields_of(change: Change) -> (OpKind, [f64; 3], Option<RemoteRank>) {
    let unranked = |kind, numbers| (kind, numbers, None);
    match change {
        Change::Read => unranked(OpKind::Read, [0.0; 3]),
        Change::Adjust(tokens) => unranked(OpKind::Adjust, [tokens as f64, 0.0, 0.0]),
        Change::Pause(span) => unranked(OpKind::Pause, [0.0, 0.0, micros(span)]),
        Change::Reset => unranked(OpKind::Reset, [0.0; 3]),
        Change::Refund(undo) => {
            let (taken_at, full_at) = (micros(undo.taken_at), micros(undo.full_at));
            unranked(OpKind::Refund, [undo.tokens as f64, taken_at, full_at])
        }
        Change::Follow(tokens, report) => {
            let resets_after = report.resets_after.map_or(-1.0, micros);
            let numbers = [tokens as f64, report.at_most as f64, resets_after];
            unranked(OpKind::Follow, numbers)
        }
        Change::RenewLease => unranked(OpKind::RenewLease, [0.0; 3]),
        Change::ReleaseLease => unranked(OpKind::ReleaseLease, [0.0; 3]),
        Change::AbandonLease => unranked(OpKind::AbandonLease, [0.0; 3]),
        Change::Take {
            tokens,
            min_remaining,
            lateness,
            rank,
        } => {
            let numbers = [tokens as f64, min_remaining as f64, micros(lateness)];
            (OpKind::Take, numbers, Some(rank))
        }
        Change::Reserve {
            tokens,
            due_in,
            rank,
        } => {
            let numbers = [tokens as f64, 0.0, micros(due_in)];
            (OpKind::Reserve, numbers, Some(rank))
        }
        Change::Release { waiter } => {
            let rank = RemoteRank {
                waiter,
                ..RemoteRank::default()
            };
            (OpKind::Release, [0.0; 3], Some(rank))
        }
    }
}

/// Redis keeps the digest of the id, so it must not change.
fn pack_lease(lease: &Lease) -> Vec<u8> {
    let mut packed = Sha256::digest(&lease.id)[..16].to_vec();
    // The script searches for the first byte, which is slow if that is as common as zero. By the
    // eighth it tells a lease from a reservation.
    (packed[0], packed[7]) = (packed[0].max(1), packed[7].max(1));
    ([lease.owner.0, lease.claims, lease.call].into_iter()).for_each(|it| packed.put_u64_le(it));
    packed.put_f64_le(micros(lease.ttl));
    packed
}

/// A list of distinct values. Each is sent to Redis once, and operations refer to it by its index.
#[derive(Default)]
struct Interner<T> {
    values: Vec<T>,
    indexes: HashMap<T, u16>,
}

impl<T: Clone + Eq + Hash> Interner<T> {
    fn intern<Q: Eq + Hash + ?Sized>(&mut self, value: &Q, to_owned: impl FnOnce() -> T) -> u16
    where
        T: Borrow<Q>,
    {
        if let Some(&index) = self.indexes.get(value) {
            return index;
        }
        let (value, index) = (to_owned(), self.values.len() as u16);
        self.values.push(value.clone());
        self.indexes.insert(value, index);
        index
    }
}

fn micros(span: Duration) -> f64 {
    span.as_nanos().div_ceil(1000) as f64
}
