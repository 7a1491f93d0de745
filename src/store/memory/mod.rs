//! The store that keeps buckets in this process's memory.
//!
//! A transaction locks the shards of all its keys in ascending order, so it is atomic and cannot
//! deadlock.

mod chunked_vec;
mod context;
mod evaluate;
mod leases;
mod room;
mod shard;
#[cfg(test)]
mod tests;

use std::{borrow::Borrow, collections::BTreeMap, sync::Arc, time::Duration};

use context::Context;
use evaluate::{Evaluation, SlotClaim};
pub use leases::SavedLease;
use parking_lot::{Mutex, MutexGuard};
use room::{Full, Room};
use shard::Shard;
use smallvec::SmallVec;

use super::{Assignment, BucketPage, Key, Op, Outcome, PatternId, Reading};
use crate::{
    bucket::Time,
    fault::Fault,
    limit::{KeyState, WallClock},
};

/// With this many shards and ten million buckets, growing or sweeping a shard takes a few
/// milliseconds.
const SHARDS: usize = 256;
/// A larger store is not swept on behalf of one full pattern, which could visit every other
/// pattern's buckets under the scheduler's lock. The periodic sweep frees that pattern's room.
const MAX_SWEPT_FOR_PATTERN: usize = 20_000;
/// About this many buckets fit in one core's cache, so prefetching helps only in a larger store.
const PREFETCH_THRESHOLD: usize = 20_000;

/// Takes a key's hash, and returns whether its bucket must be kept even when it is full.
type IsPinned = Box<dyn Fn(u64) -> bool + Send + Sync>;

/// Why a transaction was not applied.
enum Failure<'a> {
    /// A new key, and the bound that leaves no room for it.
    NoRoom(&'a Key, Full),
    Fault(Box<Fault>),
}

impl From<Fault> for Failure<'_> {
    fn from(fault: Fault) -> Self {
        Self::Fault(Box::new(fault))
    }
}

/// All that the store holds for one key.
pub struct KeyCopy {
    pub key: String,
    pub state: KeyState,
    /// The pattern that the key counts under.
    pub pattern: Option<PatternId>,
    pub leases: Vec<SavedLease>,
}

pub struct MemoryStore {
    shards: Box<[Mutex<Shard>]>,
    context: Context,
    is_pinned: IsPinned,
}

impl MemoryStore {
    pub fn new(
        max_buckets: usize,
        is_pinned: impl Fn(u64) -> bool + Send + Sync + 'static,
    ) -> Self {
        let shards = (0..SHARDS).map(|_| Mutex::default()).collect();
        Self {
            shards,
            context: Context {
                room: Room::new(max_buckets),
                wall_clock: Arc::default(),
            },
            is_pinned: Box::new(is_pinned),
        }
    }

    pub fn with_max_leases(mut self, max: usize) -> Self {
        self.context.room.set_max_leases(max);
        self
    }

    pub fn with_wall_clock(mut self, clock: Arc<WallClock>) -> Self {
        self.context.wall_clock = clock;
        self
    }

    pub fn wall_clock(&self) -> &WallClock {
        &self.context.wall_clock
    }

    /// Applies a transaction. If it is refused or fails, no tokens are taken.
    pub fn apply<K: Borrow<Key>>(&self, ops: &[Op<K>], now: Time) -> Result<Outcome, Fault> {
        if let [op] = ops {
            let reading = self.apply_one(op, now)?;
            let granted = op.shadow || !reading.insufficient;
            let readings = smallvec::smallvec![reading];
            return Ok(Outcome {
                granted,
                readings,
                store_time: now.since(Time::ZERO),
            });
        }
        self.sweep_and_retry(now, || self.try_apply(ops, now))
    }

    /// Applies a transaction of one operation. This common case avoids the lists that
    /// [`Self::apply`] builds for several keys.
    #[inline(always)]
    pub fn apply_one<K: Borrow<Key>>(&self, op: &Op<K>, now: Time) -> Result<Reading, Fault> {
        let key = op.key.borrow();
        self.sweep_and_retry(
            now,
            #[inline(always)]
            || {
                let mut shard = self.shards[shard_of(key)].lock();
                let mut evaluation = Evaluation::read(op, &mut shard, &self.context, now)?;
                evaluation.change(op.change, evaluation.slot_claim() == SlotClaim::Repeat);
                if evaluation.needs_room(op) {
                    let reserved = self.context.room.reserve(op.pattern);
                    reserved.map_err(|full| Failure::NoRoom(key, full))?;
                }
                let granted = !evaluation.reading.insufficient;
                evaluation.write(op, granted, &mut shard, &self.context, now);
                Ok(evaluation.reading)
            },
        )
    }

    /// Loads the buckets of these keys into the CPU cache.
    ///
    /// In a large store, a lookup causes three cache misses in a row. The misses of different keys
    /// overlap if no lock is taken between them, and the more the shorter the loop is. So this takes
    /// the locks first, and then does each step for all keys.
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k Key>) {
        if self.len() > PREFETCH_THRESHOLD {
            let lock = |key| Some((key, self.shards[shard_of(key)].try_lock()?));
            let locked: SmallVec<[_; 32]> = keys.filter_map(lock).collect();
            let positions: SmallVec<[_; 32]> = locked
                .iter()
                .map(|(key, shard)| shard.likely_position(key))
                .collect();
            for ((_, shard), position) in locked.iter().zip(positions) {
                position.into_iter().for_each(|at| shard.prefetch(at));
            }
        }
    }

    /// Runs `transaction`, which fails with a key if the store has no room for that key. After each
    /// failure this sweeps shards until it frees some room, and retries. It gives up once it has
    /// swept every shard.
    #[inline(always)]
    fn sweep_and_retry<'a, T>(
        &self,
        now: Time,
        transaction: impl Fn() -> Result<T, Failure<'a>>,
    ) -> Result<T, Fault> {
        let mut sweeps = self.sweeps();
        loop {
            match transaction() {
                Ok(outcome) => return Ok(outcome),
                Err(Failure::Fault(fault)) => return Err(*fault),
                Err(Failure::NoRoom(key, full @ Full::Pattern(_)))
                    if self.len() > MAX_SWEPT_FOR_PATTERN =>
                {
                    return Err(self.context.room.fault(key, full));
                }
                Err(_) if sweeps.any(|sweep| sweep(now) > 0) => {}
                Err(Failure::NoRoom(key, full)) => return Err(self.context.room.fault(key, full)),
            }
        }
    }

    /// Returns one function for each shard. Calling it removes that shard's idle buckets and returns
    /// how many it removed.
    pub fn sweeps(&self) -> impl Iterator<Item = impl FnOnce(Time) -> usize> {
        (self.shards.iter()).map(move |shard| {
            move |now| Shard::sweep(&mut shard.lock(), now, &self.context, &self.is_pinned)
        })
    }

    /// Sets the `max_buckets` of these patterns, and removes that of all others.
    pub fn set_pattern_bounds<'a>(&self, bounds: impl Iterator<Item = (&'a str, usize)>) {
        self.context.room.set_bounds(bounds);
    }

    /// Gives each bucket what `assign` returns for its key and its current assignment.
    pub fn reassign(&self, now: Time, assign: impl Fn(&str, Assignment) -> Assignment) {
        for shard in &self.shards {
            shard.lock().reassign(&self.context, now, &assign);
        }
    }

    pub fn len(&self) -> usize {
        self.context.room.len()
    }

    /// Returns the number of callers' leases, each counted once for each of its keys.
    pub fn leases(&self) -> usize {
        self.context.room.leases()
    }

    /// Returns how many buckets count under a pattern that has a `max_buckets`.
    pub fn len_of(&self, pattern: &str) -> usize {
        self.context.room.len_of(PatternId::of(pattern))
    }

    /// Returns whether the key's bucket is stored, or could be stored now.
    pub fn has_room(&self, key: &Key, pattern: Option<PatternId>, now: Time) -> bool {
        let check = || {
            self.context
                .room
                .check(pattern)
                .map_err(|full| Failure::NoRoom(key, full))
        };
        let is_stored = || self.shards[shard_of(key)].lock().find(key).is_some();
        check().is_ok() || is_stored() || self.sweep_and_retry(now, check).is_ok()
    }

    /// Returns the first `page_size` buckets, in key order, whose keys start with `prefix` and sort
    /// after `after`. It scans the whole store, locking one shard at a time.
    pub fn list(&self, prefix: &str, after: &str, page_size: usize, now: Time) -> BucketPage {
        let mut first = BTreeMap::<String, KeyState>::new();
        for shard in &self.shards {
            let mut shard = shard.lock();
            for position in 0..shard.len() {
                let key = shard.key(position);
                let belongs_on_page = || {
                    first.len() <= page_size
                        || (first.last_key_value()).is_some_and(|(last, _)| key < last.as_str())
                };
                if key.starts_with(prefix) && key > after && belongs_on_page() {
                    let key = key.into();
                    first.insert(
                        key,
                        shard.state(position, &self.context, now, Duration::ZERO),
                    );
                    if first.len() > page_size + 1 {
                        first.pop_last();
                    }
                }
            }
        }
        let has_more = first.len() > page_size;
        let buckets: Vec<_> = first.into_iter().take(page_size).collect();
        let last = buckets.last().filter(|_| has_more);
        BucketPage {
            next_token: last.map(|(key, _)| key.clone()).unwrap_or_default(),
            buckets,
        }
    }

    /// Returns a counter that grows whenever a bucket is modified. Refilling does not count.
    pub fn changes(&self) -> u64 {
        self.shards.iter().map(|shard| shard.lock().changes()).sum()
    }

    /// Copies all buckets, `chunk_size` at a time, and holds a lock only while it copies one chunk.
    /// Each chunk comes with the time that its states are as of.
    ///
    /// A bucket that exists throughout is copied at least once, because each shard is read from its
    /// end and removals only move buckets towards the start.
    pub fn copy_in_chunks(
        &self,
        chunk_size: usize,
        clock: impl Fn() -> Time + Copy,
    ) -> impl Iterator<Item = (Time, Vec<KeyCopy>)> {
        self.shards.iter().flat_map(move |shard| {
            let mut unread = usize::MAX;
            std::iter::from_fn(move || {
                let (mut shard, now) = (shard.lock(), clock());
                let end = unread.min(shard.len());
                unread = end.saturating_sub(chunk_size);
                let chunk = (unread..end).map(|position| KeyCopy {
                    state: shard.state(position, &self.context, now, Duration::ZERO),
                    key: shard.key(position).into(),
                    pattern: shard.pattern(position),
                    leases: shard.save_leases(shard.key(position), now),
                });
                (end > 0).then(|| (now, chunk.collect()))
            })
        })
    }

    /// Inserts a saved key, even beyond the store's bounds, because a missing one counts as unused.
    /// Its slots in use are those of its leases, which expire `expires_in` after `now`.
    pub fn restore(&self, copy: KeyCopy, now: Time) {
        let (key, mut state, room) = (Key::new(copy.key), copy.state, &self.context.room);
        let mut shard = self.shards[shard_of(&key)].lock();
        shard.revoke_leases(key.as_str(), room);
        if state.leases().is_some() {
            let (slots, next_expiry) = shard.update_leases(key.as_str(), room, |leases| {
                (copy.leases.iter())
                    .for_each(|it| leases.insert(&it.id, it.record, now + it.expires_in));
                leases.remove_expired(now);
            });
            state.set_leases(slots, next_expiry);
        }
        match shard.find(&key) {
            Some(position) => shard.replace(position, &state, copy.pattern, room, now),
            None if state.is_unused() => {}
            None => {
                room.add(copy.pattern);
                shard.insert(&key, &state, copy.pattern, now);
            }
        }
    }

    fn try_apply<'a, K: Borrow<Key>>(
        &self,
        ops: &'a [Op<K>],
        now: Time,
    ) -> Result<Outcome, Failure<'a>> {
        let mut shards = LockedShards::new(&self.shards, ops);
        let mut evaluations = SmallVec::<[Evaluation; 2]>::new();
        for op in ops {
            let shard = shards.of(op.key.borrow());
            evaluations.push(Evaluation::read(op, shard, &self.context, now)?);
        }
        let with_ops = || ops.iter().zip(&evaluations);
        let repeated = with_ops().find(|(_, it)| it.slot_claim() == SlotClaim::Repeat);
        // A lease that is live on only some of its keys was not taken by this same call.
        if let Some((op, _)) = repeated
            && with_ops().any(|(op, it)| !op.shadow && it.slot_claim() == SlotClaim::New)
        {
            return Err(Fault::lease_in_use(op.key.borrow().as_str()).into());
        }
        let is_repeat = repeated.is_some();
        let granted = is_repeat || with_ops().all(|(op, it)| op.shadow || !it.reading.insufficient);
        if granted {
            (ops.iter().zip(&mut evaluations)).for_each(|(op, it)| it.change(op.change, is_repeat));
        }

        let new = (ops.iter().zip(&evaluations)).filter(|(op, it)| it.needs_room(op));
        self.reserve_all(new.map(|(op, _)| op))?;
        for (op, evaluation) in ops.iter().zip(&mut evaluations) {
            evaluation.write(op, granted, shards.of(op.key.borrow()), &self.context, now);
        }
        Ok(Outcome {
            granted,
            readings: evaluations.into_iter().map(|it| it.reading).collect(),
            store_time: now.since(Time::ZERO),
        })
    }

    /// Reserves room for the buckets of all of these operations, or for none.
    fn reserve_all<'a, K: Borrow<Key> + 'a>(
        &self,
        ops: impl Iterator<Item = &'a Op<K>> + Clone,
    ) -> Result<(), Failure<'a>> {
        for (reserved, op) in ops.clone().enumerate() {
            if let Err(full) = self.context.room.reserve(op.pattern) {
                (ops.take(reserved)).for_each(|op| self.context.room.release(op.pattern));
                return Err(Failure::NoRoom(op.key.borrow(), full));
            }
        }
        Ok(())
    }

    #[cfg(test)]
    pub fn allocated_bytes(&self) -> usize {
        self.shards
            .iter()
            .map(|shard| shard.lock().allocated_bytes())
            .sum()
    }
}

/// The locked shards of one transaction's keys, sorted by shard number.
struct LockedShards<'a>(SmallVec<[(usize, MutexGuard<'a, Shard>); 2]>);

impl<'a> LockedShards<'a> {
    fn new<K: Borrow<Key>>(shards: &'a [Mutex<Shard>], ops: &[Op<K>]) -> Self {
        let mut numbers: SmallVec<[usize; 2]> =
            ops.iter().map(|op| shard_of(op.key.borrow())).collect();
        numbers.sort_unstable();
        numbers.dedup();
        Self(
            numbers
                .into_iter()
                .map(|number| (number, shards[number].lock()))
                .collect(),
        )
    }

    fn of(&mut self, key: &Key) -> &mut Shard {
        let position = self
            .0
            .partition_point(|(number, _)| *number < shard_of(key));
        &mut self.0[position].1
    }
}

/// Picks a shard by the middle bits of the hash, because a shard's table uses the high and low bits.
fn shard_of(key: &Key) -> usize {
    (key.hash() >> 32) as usize % SHARDS
}
