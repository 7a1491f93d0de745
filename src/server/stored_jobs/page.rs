//! Says which block has the result of each item.
//!
//! Results are saved as they finish. Pages let an ordered reader find them by index, and a resumed
//! job skip the items that have one, without either keeping the whole job in memory.

use bytes::Bytes;

use super::format::{self, PageEntries};
use crate::fault::Fault;

/// A page is written again with each of its results, so it is kept under a kilobyte.
pub const PAGE_ITEMS: u64 = 256;

/// An item's entry is zero if it has no result. Otherwise it is twice the number after that of the
/// result's block, plus one if the item failed.
#[derive(Clone)]
pub struct Page(PageEntries);

/// Returns the number of the page that an item is on.
pub fn page_of(index: u64) -> u64 {
    index / PAGE_ITEMS
}

impl Default for Page {
    fn default() -> Self {
        let entries = vec![0; PAGE_ITEMS as usize];
        Self(PageEntries { entries })
    }
}

impl Page {
    pub fn decode(value: &[u8]) -> Result<Self, Fault> {
        let page: PageEntries = format::decode(value)?;
        let is_whole = page.entries.len() as u64 == PAGE_ITEMS;
        is_whole.then_some(Self(page)).ok_or_else(format::damaged)
    }

    pub fn encode(&self) -> Bytes {
        format::encode(&self.0)
    }

    /// Returns the block that has the item's result, unless it has none or `retry_failed` dropped it.
    pub fn block_of(&self, index: u64, failures_dropped_below: u64) -> Option<u64> {
        let entry = self.0.entries[(index % PAGE_ITEMS) as usize];
        let (block, has_failed) = ((entry / 2).checked_sub(1)?, entry % 2 == 1);
        (!has_failed || block >= failures_dropped_below).then_some(block)
    }

    pub fn set(&mut self, index: u64, block: u64, has_failed: bool) {
        self.0.entries[(index % PAGE_ITEMS) as usize] = 2 * (block + 1) + u64::from(has_failed);
    }
}
