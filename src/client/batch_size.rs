//! Bounds a request that carries many calls or many leases.

use crate::wire::sizes::{MAX_BATCH_CLAIMS, MAX_BATCH_REQUESTS, MAX_MESSAGE_BYTES};

// A response may describe each key nine times, once for the key and once for each of its limits.
// These bounds are well below the server's, so that the response fits in a message even then.
const MAX_ENTRIES: usize = MAX_BATCH_REQUESTS / 4;
const MAX_KEYS: usize = MAX_BATCH_CLAIMS / 4;
const MAX_BYTES: usize = MAX_MESSAGE_BYTES / 32;

/// The size of a request, or of one of its entries.
#[derive(Debug, Clone, Copy)]
pub struct BatchSize {
    entries: usize,
    keys: usize,
    bytes: usize,
}

impl BatchSize {
    /// Returns the size of one entry, which has this many keys.
    pub fn of(entry: &impl prost::Message, keys: usize) -> Self {
        Self {
            entries: 1,
            keys,
            bytes: entry.encoded_len(),
        }
    }

    /// Adds `more` if the sum is within the bounds, and returns whether it is.
    pub fn try_add(&mut self, more: Self) -> bool {
        let sum = Self {
            entries: self.entries + more.entries,
            keys: self.keys + more.keys,
            bytes: self.bytes + more.bytes,
        };
        let fits = sum.entries <= MAX_ENTRIES && sum.keys <= MAX_KEYS && sum.bytes <= MAX_BYTES;
        if fits {
            *self = sum;
        }
        fits
    }
}
