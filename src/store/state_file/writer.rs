//! Packs copies of keys into blocks of bounded size, and writes them.

use std::{
    io::{self, Seek, Write},
    time::Duration,
};

use prost::Message;

use super::{
    block::{Block, StoredBucket, StoredLimit},
    downtime::Timestamp,
    frames::{FrameWriter, Version},
    stored_key::{StoredKey, StoredLease, StoredUsage},
};
use crate::{
    bucket::{Bucket, nanos},
    limit::{KeyState, Limits},
    store::{KeyCopy, PatternId},
};

/// A block ends once its keys and leases take this much. With one more key, of at most 20 KiB, and a
/// chunk of token buckets, it stays far below the largest frame.
const BLOCK_BYTES: usize = 256 * 1024;
/// Before a block adds a limit, it searches this many of its latest limits for an equal one to reuse.
const RECENT_LIMITS: usize = 16;

pub struct Writer<W> {
    frames: FrameWriter<W>,
    /// The oldest version that has everything that was added so far.
    version: Version,
    block: Block,
    /// The size of the block's `keys`, `specs` and `leases`.
    bytes: usize,
    /// The limits that the block's `specs` stand for.
    specs: Vec<Limits>,
}

impl<W: Write + Seek> Writer<W> {
    pub fn new(sink: W, stamp: &Timestamp) -> io::Result<Self> {
        let mut frames = FrameWriter::new(sink)?;
        frames.write(stamp)?;
        Ok(Self {
            frames,
            version: Version::BucketsOnly,
            block: Block::default(),
            bytes: 0,
            specs: Vec::new(),
        })
    }

    /// Writes those of the keys that are in use. They were copied `after_stamp` after the timestamp.
    pub fn write(&mut self, copies: Vec<KeyCopy>, after_stamp: Duration) -> io::Result<()> {
        self.block.nanos_after_stamp = nanos(after_stamp);
        for copy in copies.into_iter().filter(|copy| !copy.state.is_unused()) {
            match copy.state {
                KeyState::Bucket(bucket) => self.add_bucket(copy.key, &bucket, copy.pattern),
                KeyState::Combined(_) => self.add_key(copy)?,
            }
        }
        self.end_block()
    }

    /// `latest_wall` is the latest time that the wall clock has shown.
    pub fn finish(mut self, latest_wall: Duration) -> io::Result<()> {
        self.block.latest_wall_second = latest_wall.as_secs();
        self.end_block()?;
        self.frames.finish(self.version)
    }

    fn add_bucket(&mut self, key: String, bucket: &Bucket, pattern: Option<PatternId>) {
        let (saved, rate) = (bucket.save(), bucket.limit.rate());
        let limit = StoredLimit {
            rate: rate.tokens,
            per_nanos: nanos(rate.per),
            capacity: bucket.limit.capacity(),
            denominator: saved.denominator,
            pattern: pattern.map_or(0, PatternId::bits),
        };
        self.block.buckets.push(StoredBucket {
            key,
            limit: find_or_push(&mut self.block.limits, limit),
            whole: saved.whole,
            numerator: saved.numerator,
            pause_nanos: nanos(saved.pause_left),
        });
    }

    fn add_key(&mut self, copy: KeyCopy) -> io::Result<()> {
        self.version = Version::EveryKind;
        let leases = copy.leases.len() as u64;
        for lease in copy.leases.into_iter().map(StoredLease::new) {
            self.make_room()?;
            self.bytes += lease.encoded_len();
            self.block.leases.push(lease);
        }
        self.make_room()?;
        let saved = copy.state.save();
        let in_force = |usage| StoredUsage::new(0, usage);
        let stored = StoredKey {
            key: copy.key,
            spec: self.spec(saved.limits),
            usages: saved.usages.into_iter().map(in_force).collect(),
            remembered: (saved.remembered.into_iter())
                .map(|(part, it)| StoredUsage::new(self.spec(Limits::from_parts(vec![part])), it))
                .collect(),
            pause_nanos: nanos(saved.pause_left),
            pattern: copy.pattern.map_or(0, PatternId::bits),
            leases,
        };
        self.bytes += stored.encoded_len();
        self.block.keys.push(stored);
        Ok(())
    }

    /// Returns the index of these limits in the block's `specs`, and adds them if they are new.
    fn spec(&mut self, limits: Limits) -> u32 {
        let index = find_or_push(&mut self.specs, limits);
        if let Some(new) = self.specs.get(self.block.specs.len()) {
            let text = new.to_string();
            self.bytes += text.len();
            self.block.specs.push(text);
        }
        index
    }

    fn make_room(&mut self) -> io::Result<()> {
        match self.bytes < BLOCK_BYTES {
            true => Ok(()),
            false => self.end_block(),
        }
    }

    fn end_block(&mut self) -> io::Result<()> {
        let next = Block {
            nanos_after_stamp: self.block.nanos_after_stamp,
            ..Block::default()
        };
        let block = std::mem::replace(&mut self.block, next);
        self.specs.clear();
        self.bytes = 0;
        match block.is_empty() {
            true => Ok(()),
            false => self.frames.write(&block),
        }
    }
}

/// Returns the index of an equal entry near the end of the list, or else that of the added entry.
fn find_or_push<T: PartialEq>(list: &mut Vec<T>, entry: T) -> u32 {
    let mut recent = (0..list.len()).rev().take(RECENT_LIMITS);
    let index = recent.find(|&index| list[index] == entry);
    index.unwrap_or_else(|| {
        list.push(entry);
        list.len() - 1
    }) as u32
}
