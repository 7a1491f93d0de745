//! Decodes the reply of the script, whose layout `lua/transactions.lua` documents.

use std::time::Duration;

use bytes::Buf;
use smallvec::SmallVec;

use super::{
    faults::{too_many_leases, unreadable},
    packed_limits::{pack_limit, take_calendar, unpack_limit, unpack_parts},
    script_call::RedisOp,
};
use crate::{
    bucket::{Bucket, Saved, Time},
    fault::Fault,
    limit::{Calendar, KeyState, Limits, Moment, Part, SavedState, SavedUsage, Wall},
    store::{Change, Outcome, Reading},
};

const INSUFFICIENT: u8 = 1;
const IS_REPEAT: u8 = 2;
const HOLDS_LEASE: u8 = 4;
const HAS_STATE: u8 = 8;

const LEASE_REQUIRED: u8 = 16;
const LEASE_IN_USE: u8 = 17;
const TOO_MANY_LEASES: u8 = 18;
const TOO_MANY_LIMITS: u8 = 19;
const UNKNOWN_VERSION: u8 = 20;
const MISSING_WINDOWS: u8 = 255;

/// A fraction of a token is rounded down to a multiple of one part in this many.
const FRACTION_PARTS: u64 = 1 << 60;

pub enum ScriptReply {
    /// There is one for each transaction.
    Outcomes(Vec<Result<Outcome, Fault>>),
    /// Nothing was applied, because the script needs each calendar's window at a second.
    MissingWindows(Vec<(u64, Calendar)>),
}

/// What is needed to interpret a reply.
pub struct Decoder {
    /// These two are what the script was sent.
    pub max_leases: usize,
    pub latest_second: u64,
    /// The time on this server's clock that readings are dated at.
    pub now: Time,
}

/// Returns Redis's time, which every reply starts with.
pub fn time_of(mut reply: &[u8]) -> Option<Duration> {
    time(&mut reply)
}

impl Decoder {
    /// Returns `None` if the reply is malformed.
    pub fn decode(&self, mut reply: &[u8], transactions: &[&[RedisOp]]) -> Option<ScriptReply> {
        let store_time = time(&mut reply)?;
        if let Some(mut rest) = reply.strip_prefix(&[MISSING_WINDOWS]) {
            let mut windows = Vec::new();
            while !rest.is_empty() {
                windows.push((count(&mut rest)?, take_calendar(&mut rest)?));
            }
            return Some(ScriptReply::MissingWindows(windows));
        }
        let mut outcomes = Vec::with_capacity(transactions.len());
        for ops in transactions {
            outcomes.push(self.outcome(&mut reply, ops, store_time)?);
        }
        reply.is_empty().then_some(ScriptReply::Outcomes(outcomes))
    }

    fn outcome(
        &self,
        reply: &mut &[u8],
        ops: &[RedisOp],
        store_time: Duration,
    ) -> Option<Result<Outcome, Fault>> {
        if let [code @ LEASE_REQUIRED..=UNKNOWN_VERSION, position, ..] = **reply {
            reply.advance(2);
            return Some(Err(self.fault(code, ops.get(usize::from(position))?)));
        }
        let (mut readings, mut fault, mut granted) = (SmallVec::new(), None, true);
        for op in ops {
            let flags = reply.try_get_u8().ok()?;
            let (reserved, recheck_in) = (count(reply)?, time(reply)?);
            let state = match flags & HAS_STATE {
                0 => self.bucket(reply, op)?.into(),
                _ => match self.state(sized(reply)?, op, store_time) {
                    Some(state) => state,
                    None => {
                        fault = Some(self.fault(UNKNOWN_VERSION, op));
                        continue;
                    }
                },
            };
            let insufficient = flags & INSUFFICIENT != 0;
            granted &= op.shadow || !insufficient;
            readings.push(Reading {
                insufficient,
                required: required(op.change).saturating_add(reserved),
                holds_lease: flags & HOLDS_LEASE != 0,
                is_repeat: flags & IS_REPEAT != 0,
                reserved,
                reserved_until: self.now + recheck_in,
                ..Reading::new(state)
            });
        }
        let outcome = Outcome {
            granted,
            readings,
            store_time,
        };
        Some(fault.map_or(Ok(outcome), Err))
    }

    fn fault(&self, code: u8, op: &RedisOp) -> Fault {
        let key = op.key.bucket();
        match code {
            LEASE_REQUIRED => Fault::lease_required(key),
            LEASE_IN_USE => Fault::lease_in_use(key),
            TOO_MANY_LEASES => too_many_leases(key, self.max_leases),
            TOO_MANY_LIMITS => Fault::too_many_limits(key),
            _ => unreadable(key),
        }
    }

    fn bucket(&self, reply: &mut &[u8], op: &RedisOp) -> Option<Bucket> {
        let (packed, rest) = reply.split_first_chunk()?;
        *reply = rest;
        // A reading usually has the limit that was sent, which then need not be validated again.
        let limit = match op.limits {
            Limits::Bucket(sent) if *packed == pack_limit(&sent) => sent,
            _ => unpack_limit(packed)?,
        };
        let (whole, fraction, pause) = (number(reply)? as i64, number(reply)?, time(reply)?);
        Some(Bucket::from_tokens(limit, whole, fraction, pause, self.now))
    }

    /// Decodes a STATE, as `lua/key_state.lua` describes it.
    fn state(&self, mut bytes: &[u8], op: &RedisOp, store_time: Duration) -> Option<KeyState> {
        let bytes = &mut bytes;
        let (key_time, paused_until) = (time(bytes)?, time(bytes)?);
        let (in_force, former) = (unpack_parts(sized(bytes)?)?, unpack_parts(sized(bytes)?)?);
        let usages = in_force.iter().map(|part| usage(bytes, part, key_time));
        let usages = usages.collect::<Option<_>>()?;
        let with_usage = |part| usage(bytes, &part, key_time).map(|usage| (part, usage));
        let saved = SavedState {
            usages,
            remembered: former.into_iter().map(with_usage).collect::<Option<_>>()?,
            limits: match *op.limits.parts() == in_force {
                true => op.limits.clone(),
                false => Limits::from_parts(Some(in_force).filter(|it| !it.is_empty())?),
            },
            pause_left: paused_until.saturating_sub(key_time),
        };
        let latest = Duration::from_secs(self.latest_second.max(key_time.as_secs()));
        let now = Moment {
            time: self.now,
            wall: Wall::new(store_time, latest),
        };
        saved.restore(Duration::ZERO, now)
    }
}

fn usage(bytes: &mut &[u8], part: &Part, key_time: Duration) -> Option<SavedUsage> {
    let time_left = |bytes: &mut &[u8]| Some(time(bytes)?.saturating_sub(key_time));
    Some(match part {
        Part::Bucket(limit) => SavedUsage::Bucket(Saved {
            // A bucket with waiters may be a little above its capacity.
            whole: (number(bytes)? as i64).min(limit.capacity() as i64),
            numerator: ((number(bytes)? * FRACTION_PARTS as f64) as u64).min(FRACTION_PARTS - 1),
            denominator: FRACTION_PARTS,
            pause_left: time_left(bytes)?,
        }),
        Part::Sliding(_) => {
            const EXPIRY_BYTES: usize = 7;
            let (_used, open_for) = (count(bytes)?, time_left(bytes)?);
            let token_bytes = usize::from(bytes.try_get_u8().ok()?).checked_sub(EXPIRY_BYTES)?;
            let (mut log, mut entries) = (sized(bytes)?, Vec::new());
            while !log.is_empty() {
                let expires = Duration::from_micros(log.try_get_uint_le(EXPIRY_BYTES).ok()?);
                let tokens = log.try_get_uint_le(token_bytes.min(8)).ok()?;
                entries.push((expires.saturating_sub(key_time), tokens));
            }
            SavedUsage::Sliding { entries, open_for }
        }
        Part::Fixed(_) => SavedUsage::Fixed {
            used: count(bytes)?,
            ends_in: time_left(bytes)?,
        },
        Part::Calendar(..) => SavedUsage::Calendar {
            used: count(bytes)?,
            span: count(bytes)?..count(bytes)?,
        },
        Part::Concurrent(_) => {
            let (in_use, next_expiry) = (count(bytes)?, time_left(bytes)?);
            let (_leases, _of_callers) = (count(bytes)?, count(bytes)?);
            SavedUsage::Slots {
                in_use,
                next_expiry,
            }
        }
    })
}

fn required(change: Change) -> u64 {
    match change {
        Change::Take {
            tokens,
            min_remaining,
            ..
        } => tokens.saturating_add(min_remaining),
        _ => 0,
    }
}

fn number(bytes: &mut &[u8]) -> Option<f64> {
    bytes.try_get_f64_le().ok()
}

fn count(bytes: &mut &[u8]) -> Option<u64> {
    number(bytes).map(|number| number as u64)
}

fn time(bytes: &mut &[u8]) -> Option<Duration> {
    count(bytes).map(Duration::from_micros)
}

/// Takes as many bytes as the next two say.
fn sized<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::from(bytes.try_get_u16_le().ok()?);
    bytes.split_off(..length)
}
