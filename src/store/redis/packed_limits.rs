//! Limits in the binary form that the script takes, stores and returns: see `lua/key_state.lua`.

use std::time::Duration;

use bytes::{Buf, BufMut};

use crate::{
    bucket::{Limit, MAX_TOKENS, Rate},
    limit::{Calendar, Part, Window},
    wire::notation::CalendarUnit,
};

pub const LIMIT_BYTES: usize = 24;

const BUCKET: u8 = 0;
const SLIDING: u8 = 1;
const FIXED: u8 = 2;
const CALENDAR: u8 = 3;
const CONCURRENT: u8 = 4;

pub fn pack_limit(limit: &Limit) -> [u8; LIMIT_BYTES] {
    let mut packed = [0; LIMIT_BYTES];
    let mut rest = &mut packed[..];
    rest.put_f64_le(limit.capacity() as f64);
    rest.put_f64_le(limit.rate().tokens);
    rest.put_u64_le(limit.rate().per.as_nanos() as u64);
    packed
}

pub fn unpack_limit(packed: &[u8; LIMIT_BYTES]) -> Option<Limit> {
    let mut packed = &packed[..];
    let (capacity, tokens) = (packed.get_f64_le(), packed.get_f64_le());
    let per = Duration::from_nanos(packed.get_u64_le());
    Limit::new(Rate { tokens, per }, capacity as u64).ok()
}

pub fn pack_parts(parts: &[Part]) -> Vec<u8> {
    let mut packed = Vec::new();
    for part in parts {
        let (kind, rate, zone) = match part {
            Part::Bucket(limit) => (BUCKET, limit.rate().tokens, None),
            Part::Sliding(_) => (SLIDING, 0.0, None),
            Part::Fixed(_) => (FIXED, 0.0, None),
            Part::Calendar(_, calendar) => (CALENDAR, 0.0, calendar.zone_name()),
            Part::Concurrent(_) => (CONCURRENT, 0.0, None),
        };
        packed.put_u8(kind);
        packed.put_f64_le(part.capacity() as f64);
        packed.put_f64_le(rate);
        put_period(&mut packed, part.period().unwrap_or_default(), zone);
    }
    packed
}

/// Returns `None` unless all of `packed` is valid parts.
pub fn unpack_parts(mut packed: &[u8]) -> Option<Vec<Part>> {
    let mut parts = Vec::new();
    while let Ok(kind) = packed.try_get_u8() {
        let limit = packed.first_chunk()?;
        let (count, _rate) = (packed.get_f64_le() as u64, packed.get_f64_le());
        let (per, zone) = take_period(&mut packed)?;
        parts.push(match kind {
            _ if !(1..=MAX_TOKENS).contains(&count) => return None,
            BUCKET => Part::Bucket(unpack_limit(limit)?),
            SLIDING => Part::Sliding(Window { count, per }),
            FIXED => Part::Fixed(Window { count, per }),
            CALENDAR => Part::Calendar(count, calendar_of(per, zone)?),
            CONCURRENT => Part::Concurrent(count),
            _ => return None,
        });
    }
    Some(parts)
}

/// A calendar is written as the end of its limit's part.
pub fn pack_calendar(calendar: &Calendar) -> Vec<u8> {
    let mut packed = Vec::new();
    put_period(&mut packed, calendar.period(), calendar.zone_name());
    packed
}

pub fn take_calendar(packed: &mut &[u8]) -> Option<Calendar> {
    let (period, zone) = take_period(packed)?;
    calendar_of(period, zone)
}

fn put_period(packed: &mut Vec<u8>, period: Duration, zone: Option<&str>) {
    let zone = zone.unwrap_or_default();
    packed.put_u64_le(period.as_nanos() as u64);
    packed.put_u8(zone.len() as u8);
    packed.put_slice(zone.as_bytes());
}

fn take_period<'a>(packed: &mut &'a [u8]) -> Option<(Duration, Option<&'a str>)> {
    let period = Duration::from_nanos(packed.try_get_u64_le().ok()?);
    let length = usize::from(packed.try_get_u8().ok()?);
    let zone = str::from_utf8(packed.split_off(..length)?).ok()?;
    Some((period, (!zone.is_empty()).then_some(zone)))
}

fn calendar_of(period: Duration, zone: Option<&str>) -> Option<Calendar> {
    Calendar::new(CalendarUnit::of(period)?, zone).ok()
}
