//! Saves the memory store to a file, and restores it.
//!
//! The file holds a timestamp followed by blocks of buckets. Writing and reading both keep only one
//! block in memory at a time.

mod block;
mod downtime;
mod error;
mod frames;
mod locked_file;
#[cfg(test)]
mod tests;

use std::{
    io::{self, Read, Write},
    time::Duration,
};

use block::Block;
pub use downtime::{Downtime, Timestamp};
pub use error::ReadError;
use frames::{FrameReader, FrameWriter};
pub use locked_file::StateFile;

use super::{Assignment, MemoryStore};
use crate::bucket::Time;

/// Copying this many buckets keeps a shard locked for only tens of microseconds.
const MAX_BUCKETS_PER_BLOCK: usize = 512;

/// Writes every bucket that is paused or not full. The store can stay in use meanwhile.
pub fn write(
    sink: impl Write,
    store: &MemoryStore,
    clock: impl Fn() -> Time + Copy,
    stamp: impl FnOnce() -> Timestamp,
) -> io::Result<()> {
    // The clock is read first, so that a delay between the two readings cannot count as downtime.
    let (start, stamp) = (clock(), stamp());
    let mut frames = FrameWriter::new(sink)?;
    frames.write(&stamp)?;
    for (now, buckets) in store.copy_in_chunks(MAX_BUCKETS_PER_BLOCK, clock) {
        if let Some(block) = Block::new(buckets, now, now.since(start)) {
            frames.write(&block)?;
        }
    }
    frames.finish()
}

/// Loads the saved buckets into `store` as of `now`, which must have been read after `stamp`.
///
/// Each bucket refills at its saved limit for the downtime. It then gets what `assign` returns for
/// its key and its saved assignment.
pub fn read(
    source: impl Read,
    store: &MemoryStore,
    (stamp, now): (&Timestamp, Time),
    assign: impl Fn(&str, Assignment) -> Assignment,
) -> Result<Downtime, ReadError> {
    let mut frames = FrameReader::new(source)?;
    let written: Timestamp = (frames.read()?).ok_or(ReadError::Damaged("it has no timestamp"))?;
    let downtime = stamp.since(&written);
    while let Some(block) = frames.read::<Block>()? {
        let elapsed = (downtime.span).saturating_sub(Duration::from_nanos(block.nanos_after_stamp));
        for restored in block.buckets(elapsed, now) {
            let mut copy = restored.ok_or(ReadError::Damaged("a bucket is invalid"))?;
            let (limits, pattern) = (copy.state.limits(), copy.pattern);
            let assigned = assign(&copy.key, Assignment { limits, pattern });
            copy.state.set_limits(&assigned.limits);
            copy.pattern = assigned.pattern;
            store.restore(copy, now);
        }
    }
    Ok(downtime)
}
