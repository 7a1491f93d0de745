//! Counts the stored buckets against `--max-buckets` and each pattern's `max_buckets`, and their
//! leases against `--max-leases`.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::{
    fault::{Fault, Quoted, Reason},
    store::{Key, PatternId},
};

pub struct Room {
    len: AtomicUsize,
    max: usize,
    /// This is locked only to add or remove a bucket that has a pattern, and no other lock is taken
    /// while it is held.
    patterns: Mutex<PatternCounts>,
    /// A lease counts once for each of its keys.
    leases: AtomicUsize,
    max_leases: usize,
}

#[derive(Default)]
struct PatternCounts {
    /// A pattern is removed with its last bucket, so the patterns of old configurations don't pile up.
    buckets: HashMap<PatternId, usize>,
    /// The text and the `max_buckets` of each pattern that has one.
    bounds: HashMap<PatternId, (String, usize)>,
}

/// The bound that leaves no room for a bucket.
#[derive(Debug, Clone, Copy)]
pub enum Full {
    Store,
    Pattern(PatternId),
}

impl Room {
    pub fn new(max: usize) -> Self {
        Self {
            len: AtomicUsize::new(0),
            max,
            patterns: Mutex::default(),
            leases: AtomicUsize::new(0),
            max_leases: usize::MAX,
        }
    }

    pub fn set_max_leases(&mut self, max: usize) {
        self.max_leases = max;
    }

    pub fn leases(&self) -> usize {
        self.leases.load(Relaxed)
    }

    /// Fails if there is no room for one more lease. Calls that are being decided at the same time
    /// can all pass, so the bound may be exceeded by one call's keys for each thread.
    pub fn check_leases(&self) -> Result<(), Fault> {
        match self.leases() < self.max_leases {
            true => Ok(()),
            false => Err(Fault::too_many_leases(self.max_leases)),
        }
    }

    /// Records that a key's leases have gone from one number to another.
    pub fn count_leases(&self, before: usize, after: usize) {
        if before != after {
            self.leases.fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }

    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    pub fn len_of(&self, pattern: PatternId) -> usize {
        self.patterns.lock().len_of(pattern)
    }

    pub fn set_bounds<'a>(&self, bounds: impl Iterator<Item = (&'a str, usize)>) {
        let bounds = bounds.map(|(pattern, max)| (PatternId::of(pattern), (pattern.into(), max)));
        let bounds = bounds.collect();
        self.patterns.lock().bounds = bounds;
    }

    /// Fails if there is no room for one more bucket now.
    pub fn check(&self, pattern: Option<PatternId>) -> Result<(), Full> {
        pattern.map_or(Ok(()), |pattern| self.patterns.lock().check(pattern))?;
        (self.len() < self.max).then_some(()).ok_or(Full::Store)
    }

    /// Counts one more bucket, if there is room for it.
    pub fn reserve(&self, pattern: Option<PatternId>) -> Result<(), Full> {
        let Some(pattern) = pattern else {
            return self.reserve_in_store();
        };
        let mut patterns = self.patterns.lock();
        patterns.check(pattern)?;
        self.reserve_in_store()?;
        patterns.add(pattern);
        Ok(())
    }

    /// Counts one more bucket, even if there is no room for it.
    pub fn add(&self, pattern: Option<PatternId>) {
        self.len.fetch_add(1, Relaxed);
        self.transfer(None, pattern);
    }

    pub fn release(&self, pattern: Option<PatternId>) {
        self.len.fetch_sub(1, Relaxed);
        self.transfer(pattern, None);
    }

    /// Counts a stored bucket under another pattern. That may exceed the pattern's bound, because
    /// removing a bucket that is in use would create tokens.
    pub fn transfer(&self, from: Option<PatternId>, to: Option<PatternId>) {
        if from != to {
            let mut patterns = self.patterns.lock();
            from.into_iter().for_each(|from| patterns.remove(from));
            to.into_iter().for_each(|to| patterns.add(to));
        }
    }

    pub fn fault(&self, key: &Key, full: Full) -> Fault {
        let bound = match full {
            Full::Store => None,
            Full::Pattern(pattern) => self.patterns.lock().bounds.get(&pattern).cloned(),
        };
        let (holder, max, setting) = match bound {
            Some((pattern, max)) => {
                let holder = format!("the limit {}", Quoted(&pattern));
                (holder, max, "its max_buckets")
            }
            None => ("the server".into(), self.max, "--max-buckets"),
        };
        let message = format!(
            "no room for the new key {key:?}: {holder} holds {max} buckets; \
             try again later, or raise {setting}"
        );
        Fault::new(Reason::ServerFull, message)
    }

    fn reserve_in_store(&self) -> Result<(), Full> {
        let grow = |len: usize| (len < self.max).then(|| len + 1);
        let grown = self.len.fetch_update(Relaxed, Relaxed, grow);
        grown.map(drop).map_err(|_| Full::Store)
    }
}

impl PatternCounts {
    fn len_of(&self, pattern: PatternId) -> usize {
        self.buckets.get(&pattern).copied().unwrap_or(0)
    }

    fn check(&self, pattern: PatternId) -> Result<(), Full> {
        match self.bounds.get(&pattern) {
            Some(&(_, max)) if self.len_of(pattern) >= max => Err(Full::Pattern(pattern)),
            _ => Ok(()),
        }
    }

    fn add(&mut self, pattern: PatternId) {
        *self.buckets.entry(pattern).or_default() += 1;
    }

    fn remove(&mut self, pattern: PatternId) {
        match self.buckets.get_mut(&pattern) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = self.buckets.remove(&pattern),
        }
    }
}
