//! Saves the memory store to a file, and restores it.
//!
//! The file holds a timestamp followed by blocks of keys. Writing and reading both keep only a few
//! hundred keys, with their leases, in memory at a time.

mod block;
mod downtime;
mod error;
mod frames;
mod locked_file;
mod stored_key;
#[cfg(test)]
mod tests;
mod writer;

use std::{
    collections::VecDeque,
    io::{self, Read, Seek, Write},
    time::Duration,
};

use block::Block;
pub use downtime::{Downtime, Timestamp};
pub use error::ReadError;
use frames::FrameReader;
pub use locked_file::StateFile;
pub use stored_key::StoredUsage;
use writer::Writer;

use super::{Assignment, MemoryStore};
use crate::{bucket::Time, limit::Moment};

/// Copying this many token buckets keeps a shard locked for only tens of microseconds.
const KEYS_PER_CHUNK: usize = 512;

/// Writes every key that is in use or paused. The store can stay in use meanwhile.
pub fn write(
    sink: impl Write + Seek,
    store: &MemoryStore,
    clock: impl Fn() -> Time + Copy,
    stamp: impl FnOnce() -> Timestamp,
) -> io::Result<()> {
    // The clock is read first, so that a delay between the two readings cannot count as downtime.
    let (start, stamp) = (clock(), stamp());
    let mut writer = Writer::new(sink, &stamp)?;
    for (now, copies) in store.copy_in_chunks(KEYS_PER_CHUNK, clock) {
        writer.write(copies, now.since(start))?;
    }
    // This is read last, so that it is past the end of every calendar window that was left out.
    writer.finish(store.wall_clock().read(clock()).latest())
}

/// Loads the saved keys into `store` as of `now`, which must have been read after `stamp`.
///
/// The downtime passes for each key under its saved limits. It then gets what `assign` returns for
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
    let (wall_clock, mut leases) = (store.wall_clock(), VecDeque::new());
    while let Some(block) = frames.read::<Block>()? {
        wall_clock.advance_latest(Duration::from_secs(block.latest_wall_second));
        let elapsed = (downtime.span).saturating_sub(Duration::from_nanos(block.nanos_after_stamp));
        let (time, wall) = (now, wall_clock.read(now));
        let copies = block.into_keys(&mut leases, elapsed, Moment { time, wall });
        for mut copy in copies.ok_or(ReadError::Damaged("a bucket is invalid"))? {
            let (limits, pattern) = (copy.state.limits(), copy.pattern);
            let assigned = assign(&copy.key, Assignment { limits, pattern });
            copy.state.set_limits(&assigned.limits);
            copy.pattern = assigned.pattern;
            store.restore(copy, now);
        }
    }
    match leases.is_empty() {
        true => Ok(downtime),
        false => Err(ReadError::Damaged("a lease has no key")),
    }
}
