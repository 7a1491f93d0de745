//! Encodes the arguments of `transactions.lua`, and decodes its reply. The script documents their
//! layout.

use std::{sync::LazyLock, time::Duration};

use bytes::{Buf, BufMut};
use hashbrown::HashMap;
use smallvec::SmallVec;

use crate::{
    bucket::{Bucket, Limit, Rate, Time},
    store::{Change, Op, Reading, RemoteRank},
};

pub const SOURCE: &str = include_str!("transactions.lua");
static DIGEST: LazyLock<String> = LazyLock::new(|| redis::Script::new(SOURCE).get_hash().into());

const LIMIT_BYTES: usize = 24;
const READING_BYTES: usize = 1 + LIMIT_BYTES + 5 * 8;

/// An operation whose key is the full Redis key, including the prefix.
pub type RedisOp = Op<String>;
pub type Ops = SmallVec<[RedisOp; 1]>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mode {
    Apply,
    /// Reports whether the transaction would be granted, but takes no tokens.
    DryRun,
}

/// The script's codes for the kinds of operation.
enum OpKind {
    Read = 0,
    Adjust = 1,
    Pause = 2,
    Reset = 3,
    Refund = 4,
    Take = 5,
    Reserve = 6,
    Release = 7,
}

/// The transactions for one call of the script. All of their keys must be in the same hash slot.
#[derive(Default)]
pub struct ScriptCall<'a> {
    keys: Interner<&'a str>,
    limits: Interner<[u8; LIMIT_BYTES]>,
    transactions: Vec<u8>,
    /// The limit sent with each operation. A reading usually has the same limit, which then does
    /// not need to be decoded.
    sent_limits: Vec<Limit>,
}

impl<'a> ScriptCall<'a> {
    /// Returns a call without transactions, for which the script sets and deletes `key`.
    pub fn probe(key: &'a str) -> Self {
        let mut call = Self::default();
        call.keys.intern(key);
        call
    }

    /// Returns each of the call's keys once.
    pub fn keys(&self) -> &[&'a str] {
        &self.keys.values
    }

    /// Adds a transaction.
    pub fn push(&mut self, ops: impl ExactSizeIterator<Item = &'a RedisOp>, mode: Mode) {
        self.transactions.put_slice(&[ops.len() as u8, mode as u8]);
        ops.for_each(|op| self.push_op(op));
    }

    /// Builds an `EVALSHA` command, or an `EVAL` if `source` is given. `EVAL` also makes Redis cache
    /// the script.
    pub fn command(
        &self,
        source: Option<&str>,
        server: u64,
        changes_channel: &str,
        live_servers: &[u64],
    ) -> redis::Cmd {
        let live_servers: Vec<u8> = live_servers
            .iter()
            .flat_map(|id| id.to_le_bytes())
            .collect();
        let mut command = redis::cmd(if source.is_some() { "EVAL" } else { "EVALSHA" });
        command
            .arg(source.unwrap_or(&DIGEST))
            .arg(self.keys.values.len())
            .arg(&self.keys.values)
            .arg(&self.transactions[..])
            .arg(&server.to_le_bytes()[..])
            .arg(changes_channel)
            .arg(&live_servers[..]);
        for limit in &self.limits.values {
            command.arg(&limit[..]);
        }
        command
    }

    /// Returns Redis's time and one reading for each operation, or `None` if the reply is malformed.
    /// The readings are dated `now` on this server's clock.
    pub fn decode_reply(&self, mut reply: &[u8], now: Time) -> Option<(Duration, Vec<Reading>)> {
        if reply.len() != 8 + self.sent_limits.len() * READING_BYTES {
            return None;
        }
        let time = span(reply.get_f64_le());
        let read = |(mut bytes, sent): (&[u8], &Limit)| {
            let insufficient = bytes.get_u8() == 1;
            let (packed, mut bytes) = bytes.split_first_chunk::<LIMIT_BYTES>()?;
            let limit = match *packed == pack(sent) {
                true => *sent,
                false => unpack(packed)?,
            };
            let [whole, fraction, pause, reserved, expires_in] =
                [(); 5].map(|()| bytes.get_f64_le());
            Some(Reading {
                insufficient,
                reserved: reserved as u64,
                reserved_until: now + span(expires_in),
                ..Reading::new(
                    Bucket::from_tokens(limit, whole as i64, fraction, span(pause), now).into(),
                )
            })
        };
        let readings = reply.chunks(READING_BYTES).zip(&self.sent_limits).map(read);
        Some((time, readings.collect::<Option<_>>()?))
    }

    fn push_op(&mut self, op: &'a RedisOp) {
        match op.change {
            Change::Read => self.push_fields(op, OpKind::Read, [0.0; 3]),
            Change::Adjust(tokens) => {
                self.push_fields(op, OpKind::Adjust, [tokens as f64, 0.0, 0.0])
            }
            Change::Pause(span) => self.push_fields(op, OpKind::Pause, [0.0, 0.0, micros(span)]),
            Change::Follow(..)
            | Change::RenewLease
            | Change::ReleaseLease
            | Change::AbandonLease => self.push_fields(op, OpKind::Read, [0.0; 3]),
            Change::Refund(crate::limit::Undo {
                tokens, full_at, ..
            }) => {
                self.push_fields(op, OpKind::Refund, [tokens as f64, 0.0, micros(full_at)]);
            }
            Change::Reset => self.push_fields(op, OpKind::Reset, [0.0; 3]),
            Change::Take {
                tokens,
                min_remaining,
                lateness,
                rank,
            } => {
                self.push_fields(
                    op,
                    OpKind::Take,
                    [tokens as f64, min_remaining as f64, micros(lateness)],
                );
                self.push_rank(rank);
            }
            Change::Reserve {
                tokens,
                due_in,
                rank,
            } => {
                self.push_fields(op, OpKind::Reserve, [tokens as f64, 0.0, micros(due_in)]);
                self.push_rank(rank);
            }
            Change::Release { waiter } => {
                self.push_fields(op, OpKind::Release, [0.0; 3]);
                self.push_rank(RemoteRank {
                    waiter,
                    ..RemoteRank::default()
                });
            }
        }
    }

    fn push_fields(&mut self, op: &'a RedisOp, kind: OpKind, numbers: [f64; 3]) {
        let transactions = &mut self.transactions;
        transactions.put_slice(&[kind as u8, op.replaces_limit.into(), op.shadow.into()]);
        transactions.put_u16_le(self.keys.intern(&op.key));
        let crate::limit::Limits::Bucket(limit) = op.limits else {
            unimplemented!("other kinds of limit on Redis")
        };
        transactions.put_u16_le(self.limits.intern(pack(&limit)));
        numbers.into_iter().for_each(|n| transactions.put_f64_le(n));
        self.sent_limits.push(limit);
    }

    fn push_rank(&mut self, rank: RemoteRank) {
        self.transactions.put_i32_le(rank.priority);
        self.transactions.put_f64_le(rank.headroom as f64);
        self.transactions.put_f64_le(rank.waiter as f64);
        self.transactions.put_f64_le(micros(rank.age));
    }
}

/// A list of distinct values. Each is sent to Redis once, and operations refer to it by its index.
#[derive(Default)]
struct Interner<T> {
    values: Vec<T>,
    indexes: HashMap<T, u16>,
}

impl<T: Copy + Eq + std::hash::Hash> Interner<T> {
    fn intern(&mut self, value: T) -> u16 {
        *self.indexes.entry(value).or_insert_with(|| {
            self.values.push(value);
            self.values.len() as u16 - 1
        })
    }
}

fn pack(limit: &Limit) -> [u8; LIMIT_BYTES] {
    let mut packed = [0; LIMIT_BYTES];
    let mut rest = &mut packed[..];
    rest.put_f64_le(limit.capacity() as f64);
    rest.put_f64_le(limit.rate().tokens);
    rest.put_u64_le(limit.rate().per.as_nanos() as u64);
    packed
}

fn unpack(mut packed: &[u8]) -> Option<Limit> {
    let (capacity, tokens) = (packed.get_f64_le(), packed.get_f64_le());
    let per = Duration::from_nanos(packed.get_u64_le());
    Limit::new(Rate { tokens, per }, capacity as u64).ok()
}

fn micros(span: Duration) -> f64 {
    span.as_nanos().div_ceil(1000) as f64
}

fn span(micros: f64) -> Duration {
    Duration::from_micros(micros as u64)
}
