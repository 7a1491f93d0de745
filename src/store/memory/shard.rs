//! One shard of the memory store: the buckets that share a lock.

use std::{mem::discriminant, sync::Arc, time::Duration};

use compact_str::CompactString;
use hashbrown::{HashMap, HashTable};
use parking_lot::MutexGuard;

use super::{
    chunked_vec::ChunkedVec,
    context::Context,
    leases::{Leases, SavedLease},
    room::Room,
};
use crate::{
    bucket::Time,
    limit::{KeyState, Level, Setting},
    store::{
        Assignment, LeaseRecord, PatternId,
        key::{Key, hash},
    },
};

/// A shard remembers this many recent limits, so that buckets with equal limits share one copy.
const RECENT_LIMITS: usize = 8;
/// After a sweep, the next one waits this long for each bucket that remains. That keeps sweeping
/// to a small share of a core.
const SWEEP_DELAY_PER_BUCKET: Duration = Duration::from_micros(20);
/// A sweep yields the lock after this many buckets, so it delays a decision by only tens of
/// microseconds.
const MAX_SWEPT_PER_LOCK: usize = 512;

struct Entry {
    key: CompactString,
    shared: Arc<Shared>,
    level: Level,
}

/// What many buckets have in common. Keeping the pattern here makes no entry larger.
#[derive(PartialEq)]
struct Shared {
    setting: Setting,
    pattern: Option<PatternId>,
}

/// A map from keys to buckets. Its hash table holds only positions in `entries`, so an unused slot
/// costs 5 bytes instead of 57.
#[derive(Default)]
pub struct Shard {
    positions: HashTable<u32>,
    entries: ChunkedVec<Entry>,
    recently_shared: Vec<Arc<Shared>>,
    /// The leases of each key that has any.
    leases: HashMap<CompactString, Leases>,
    /// No bucket is full before this time, so an earlier sweep would find nothing.
    earliest_full: Time,
    next_sweep: Time,
    changes: u64,
}

impl Shard {
    /// Returns the position of a key's bucket. A position never increases, and it decreases only when
    /// another bucket is removed.
    #[inline(always)]
    pub fn find(&self, key: &Key) -> Option<usize> {
        let is_key = |&position: &u32| self.entries[position as usize].key == key.as_str();
        Some(*self.positions.find(key.hash(), is_key)? as usize)
    }

    pub fn key(&self, position: usize) -> &str {
        &self.entries[position].key
    }

    #[inline(always)]
    pub fn pattern(&self, position: usize) -> Option<PatternId> {
        self.entries[position].shared.pattern
    }

    /// Returns a bucket's state at `now`, after removing its expired leases.
    #[inline(always)]
    pub fn state(
        &mut self,
        position: usize,
        context: &Context,
        now: Time,
        lateness: Duration,
    ) -> KeyState {
        let entry = &self.entries[position];
        let mut state = KeyState::from_parts(&entry.shared.setting, &entry.level);
        state.advance(now, Some(&context.wall_clock), lateness);
        if state.leases().is_some() {
            let key = entry.key.clone();
            let (slots, expiry) =
                self.update_leases(&key, &context.room, |it| it.remove_expired(now));
            state.set_leases(slots, expiry);
        }
        state
    }

    pub fn lease(&self, key: &str, id: &str, now: Time) -> Option<LeaseRecord> {
        self.leases.get(key)?.get(id, now)
    }

    pub fn save_leases(&self, key: &str, now: Time) -> Vec<SavedLease> {
        (self.leases.get(key)).map_or_else(Vec::new, |leases| leases.save(now))
    }

    /// Changes a key's leases, and returns the slots that they hold and their first expiry.
    pub fn update_leases(
        &mut self,
        key: &str,
        room: &Room,
        change: impl FnOnce(&mut Leases),
    ) -> (u64, Time) {
        let (key, mut leases) =
            (self.leases.remove_entry(key)).unwrap_or_else(|| (key.into(), Leases::default()));
        let before = leases.of_callers();
        change(&mut leases);
        room.count_leases(before, leases.of_callers());
        let totals = (leases.slots(), leases.next_expiry());
        if leases.slots() > 0 {
            self.leases.insert(key, leases);
        }
        totals
    }

    pub fn revoke_leases(&mut self, key: &str, room: &Room) {
        self.update_leases(key, room, |leases| *leases = Leases::default());
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Returns how many times the shard has been modified. Refilling over time does not count.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// Adds a bucket, which the caller must have counted in the store's [`Room`].
    pub fn insert(&mut self, key: &Key, state: &KeyState, pattern: Option<PatternId>, now: Time) {
        let entry = Entry {
            key: key.as_str().into(),
            shared: self.share(state, pattern),
            level: state.level(),
        };
        if self.positions.len() == self.positions.capacity() {
            self.rebuild_index();
        }
        let position = self.entries.len() as u32;
        self.changes += 1;
        self.entries.push(entry);
        self.positions
            .insert_unique(key.hash(), position, rehash(&self.entries));
        self.earliest_full = self.earliest_full.min(now + state.sweep_after());
    }

    /// Stores the level after a take. A take only makes the bucket full later, so `earliest_full`
    /// stays valid.
    #[inline(always)]
    pub fn record_take(&mut self, position: usize, state: &KeyState) {
        self.changes += 1;
        state.write_level(&mut self.entries[position].level);
    }

    pub fn replace(
        &mut self,
        position: usize,
        state: &KeyState,
        pattern: Option<PatternId>,
        room: &Room,
        now: Time,
    ) {
        self.changes += 1;
        let old = &self.entries[position].shared;
        if old.setting != state.setting() || old.pattern != pattern {
            room.transfer(old.pattern, pattern);
            self.entries[position].shared = self.share(state, pattern);
        }
        state.write_level(&mut self.entries[position].level);
        self.earliest_full = self.earliest_full.min(now + state.sweep_after());
    }

    /// Gives each bucket what `assign` returns for its key and its current assignment.
    pub fn reassign(
        &mut self,
        context: &Context,
        now: Time,
        assign: impl Fn(&str, Assignment) -> Assignment,
    ) {
        for position in 0..self.entries.len() {
            let entry = &self.entries[position];
            let old = Assignment {
                limits: entry.shared.setting.limits.clone(),
                pattern: entry.shared.pattern,
            };
            let new = assign(&entry.key, old.clone());
            if new != old {
                let mut state = self.state(position, context, now, Duration::ZERO);
                state.set_limits(&new.limits);
                self.replace(position, &state, new.pattern, &context.room, now);
            }
        }
    }

    /// Removes the buckets that are full, not paused and not pinned, and returns how many it
    /// removed. It yields the lock to other threads at intervals.
    pub fn sweep(
        this: &mut MutexGuard<'_, Self>,
        now: Time,
        context: &Context,
        is_pinned: impl Fn(u64) -> bool,
    ) -> usize {
        if now < this.earliest_full.max(this.next_sweep) {
            return 0;
        }
        // This keeps other sweeps from starting while this one has yielded the lock.
        this.next_sweep = Time::NEVER;
        this.earliest_full = Time::NEVER;
        let mut removed = 0;
        for position in (0..this.len()).rev() {
            let state = this.state(position, context, now, Duration::ZERO);
            let entry = &this.entries[position];
            if state.is_unused() && !is_pinned(hash(&entry.key)) {
                context.room.release(entry.shared.pattern);
                this.remove(position);
                removed += 1;
            } else {
                this.earliest_full = this.earliest_full.min(now + state.sweep_after());
            }
            if position % MAX_SWEPT_PER_LOCK == MAX_SWEPT_PER_LOCK - 1 {
                MutexGuard::bump(this);
            }
        }
        this.finish_sweep(now);
        removed
    }

    /// Returns the position that [`Self::find`] will look at first, without reading the entry there.
    pub fn likely_position(&self, key: &Key) -> Option<u32> {
        self.positions.find(key.hash(), |_| true).copied()
    }

    /// Loads an entry into the CPU cache. Most entries lie in two cache lines.
    pub fn prefetch(&self, position: u32) {
        let entry = &self.entries[position as usize];
        std::hint::black_box((entry.key.is_heap_allocated(), discriminant(&entry.level)));
    }

    /// Schedules the next sweep, and frees memory if the table is now mostly empty.
    fn finish_sweep(&mut self, now: Time) {
        let left = self.len();
        self.next_sweep = now + SWEEP_DELAY_PER_BUCKET * left as u32;
        if left <= self.positions.capacity() / 4 {
            self.entries.shrink();
            self.rebuild_index();
        }
    }

    /// Rebuilds the hash table with room to grow. This reads the entries in order, which is much
    /// faster than the table's own resize, which reads them in random order.
    fn rebuild_index(&mut self) {
        let hash_at = rehash(&self.entries);
        self.positions = HashTable::with_capacity((self.entries.len() * 3).div_ceil(2));
        for position in 0..self.entries.len() as u32 {
            (self.positions).insert_unique(hash_at(&position), position, &hash_at);
        }
    }

    fn remove(&mut self, position: usize) {
        self.changes += 1;
        let removed = self.entries.swap_remove(position);
        if let Ok(slot) = self
            .positions
            .find_entry(hash(&removed.key), |&at| at as usize == position)
        {
            slot.remove();
        }
        let last = self.entries.len();
        if position < last
            && let Some(slot) = self
                .positions
                .find_mut(hash(&self.entries[position].key), |&at| at as usize == last)
        {
            *slot = position as u32;
        }
    }

    fn share(&mut self, state: &KeyState, pattern: Option<PatternId>) -> Arc<Shared> {
        let (setting, recent) = (state.setting(), &mut self.recently_shared);
        let wanted = Shared { setting, pattern };
        if let Some(known) = recent.iter().find(|known| ***known == wanted) {
            return known.clone();
        }
        let shared = Arc::new(wanted);
        if !state.is_paused() {
            recent.truncate(RECENT_LIMITS - 1);
            recent.insert(0, shared.clone());
        }
        shared
    }

    #[cfg(test)]
    pub fn allocated_bytes(&self) -> usize {
        let logs = (0..self.len()).map(|position| self.entries[position].level.log_bytes());
        let table = self.positions.allocation_size() + self.entries.capacity() * size_of::<Entry>();
        table + logs.sum::<usize>()
    }
}

fn rehash(entries: &ChunkedVec<Entry>) -> impl Fn(&u32) -> u64 {
    |&position| hash(&entries[position as usize].key)
}
