//! Encodes the `BucketState` of a key with one limit, without building the message.
//!
//! Nearly every decision sends one, and prost's encoder would cost a tenth of a batched decision. A
//! test checks that the bytes are prost's.

use std::time::Duration;

use crate::{store::Reading, wire::duration};

/// The fields other than the two texts take at most 90 bytes.
const MAX_NUMBERS_BYTES: usize = 96;

/// Each is a field's number and wire type, as protobuf writes them.
mod tag {
    pub const KEY: u8 = 1 << 3 | 2;
    pub const REMAINING: u8 = 2 << 3 | 1;
    pub const LIMIT: u8 = 3 << 3 | 2;
    pub const FULL_AFTER: u8 = 4 << 3 | 2;
    pub const EXCEEDED: u8 = 5 << 3;
    pub const PAUSED_FOR: u8 = 6 << 3 | 2;
    pub const LIMIT_SPEC: u8 = 7 << 3 | 2;
    pub const RATE: u8 = 1 << 3 | 1;
    pub const PER: u8 = 2 << 3 | 2;
    pub const CAPACITY: u8 = 3 << 3;
    pub const SECONDS: u8 = 1 << 3;
    pub const NANOS: u8 = 2 << 3;
}

/// Appends the fields of the state. The key must not have several limits.
#[inline(always)]
pub fn write_lone_limit(key: &str, reading: &Reading, out: &mut Vec<u8>) {
    let (state, summary) = (&reading.state, reading.state.summary(None));
    let mut numbers = Numbers::new();
    numbers.double(tag::REMAINING, summary.remaining);
    numbers.nested(tag::LIMIT, |limit| {
        if let Some(rate) = summary.rate {
            limit.double(tag::RATE, rate.tokens);
            limit.duration(tag::PER, rate.per);
        }
        limit.nonzero(tag::CAPACITY, summary.capacity);
    });
    numbers.duration(tag::FULL_AFTER, summary.full_after);
    numbers.nonzero(tag::EXCEEDED, reading.insufficient.into());
    if state.is_paused() {
        numbers.duration(tag::PAUSED_FOR, state.pause_left());
    }
    write_text(tag::KEY, key, out);
    out.extend_from_slice(&numbers.bytes[..numbers.len]);
    write_text(tag::LIMIT_SPEC, summary.text, out);
}

#[inline(always)]
fn write_text(tag: u8, text: &str, out: &mut Vec<u8>) {
    match text.len() {
        0 => return,
        short @ ..0x80 => out.extend_from_slice(&[tag, short as u8]),
        long => {
            out.push(tag);
            prost::encoding::encode_varint(long as u64, out);
        }
    }
    out.extend_from_slice(text.as_bytes());
}

/// Encoded fields, on the stack.
struct Numbers {
    bytes: [u8; MAX_NUMBERS_BYTES],
    len: usize,
}

impl Numbers {
    fn new() -> Self {
        Self {
            bytes: [0; MAX_NUMBERS_BYTES],
            len: 0,
        }
    }

    #[inline(always)]
    fn push(&mut self, byte: u8) {
        self.bytes[self.len] = byte;
        self.len += 1;
    }

    #[inline(always)]
    fn double(&mut self, tag: u8, value: f64) {
        self.push(tag);
        self.bytes[self.len..][..8].copy_from_slice(&value.to_le_bytes());
        self.len += 8;
    }

    #[inline(always)]
    fn nonzero(&mut self, tag: u8, mut value: u64) {
        if value > 0 {
            self.push(tag);
            while value >= 0x80 {
                self.push(value as u8 | 0x80);
                value >>= 7;
            }
            self.push(value as u8);
        }
    }

    #[inline(always)]
    fn duration(&mut self, tag: u8, span: Duration) {
        let span = duration::encode(span);
        self.nested(tag, |fields| {
            fields.nonzero(tag::SECONDS, span.seconds as u64);
            fields.nonzero(tag::NANOS, span.nanos as u64);
        });
    }

    /// Everything here is under 128 bytes, so the length takes one.
    #[inline(always)]
    fn nested(&mut self, tag: u8, write: impl FnOnce(&mut Self)) {
        self.push(tag);
        self.push(0);
        let start = self.len;
        write(self);
        self.bytes[start - 1] = (self.len - start) as u8;
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::{
        bucket::{MAX_DURATION, MAX_TOKENS, Time},
        limit::{KeyState, WallClock},
        server::endpoints::bucket_state::bucket_state,
        store::Key,
    };

    #[test]
    fn the_bytes_are_those_of_prost() {
        let mut rng = fastrand::Rng::with_seed(1);
        let specs = [
            "10",
            "1.3/3652days burst 1000000000000",
            "1000000000000/1500ms sliding",
            "5/hour fixed",
            "200/month calendar America/Argentina/Buenos_Aires",
            "8 concurrent",
        ];
        for _ in 0..2000 {
            let spec = specs[rng.usize(..specs.len())];
            let mut state = KeyState::unused(&spec.parse().unwrap(), Time::ZERO);
            state.read_wall_clock(&WallClock::default());
            state.adjust(-((MAX_TOKENS >> rng.u32(..45)) as i64));
            state.pause(MAX_DURATION.mul_f64(rng.f64()) * rng.u32(..2));
            let reading = Reading {
                insufficient: rng.bool(),
                ..Reading::new(state)
            };
            let (key, mut written) = ("k".repeat(rng.usize(1..300)), Vec::new());
            write_lone_limit(&key, &reading, &mut written);
            let message = bucket_state(Key::new(key), Some(&reading));
            assert_eq!(written, message.encode_to_vec(), "{message:?}");
        }
    }
}
