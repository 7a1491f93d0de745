//! A bucket's balance in 23 bytes, for a store with millions of buckets that share their limits.

use super::{Balance, Bucket, Limit, Time};

/// A level needs at most 106 bits. Leaving out its highest byte makes room for an enum's tag.
#[derive(Clone, Copy)]
#[repr(C, packed)]
pub struct PackedBalance {
    high: [u8; 7],
    low: u64,
    as_of: Time,
}

impl Bucket {
    #[inline(always)]
    pub fn pack(&self) -> PackedBalance {
        let [high @ .., _] = ((self.balance.level >> 64) as i64).to_le_bytes();
        PackedBalance {
            high,
            low: self.balance.level as u64,
            as_of: self.balance.as_of,
        }
    }

    #[inline(always)]
    pub fn unpack(limit: Limit, packed: &PackedBalance, paused_until: Time) -> Self {
        let [a, b, c, d, e, f, g] = packed.high;
        // The shift extends the sign.
        let high = i64::from_le_bytes([0, a, b, c, d, e, f, g]) >> 8;
        let balance = Balance {
            level: i128::from(high) << 64 | i128::from(packed.low),
            as_of: packed.as_of,
            paused_until,
        };
        Self { limit, balance }
    }
}
