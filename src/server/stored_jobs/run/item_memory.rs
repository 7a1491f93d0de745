//! Bounds the items and results that stored jobs hold in memory.
//!
//! A MapJobs call may always hold one message, and costs its caller a connection for that. Thousands
//! of stored jobs can start at once with no caller at all, so they need bounds of their own.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use crate::{dispatch::JobStatus, proto::ItemResult};

/// The memory that a read will take is not counted until it is done, so few are in progress.
const MAX_READS: usize = 4;
/// Every job may hold one item beyond `--max-total-bytes`, so that jobs which are stuck with that
/// memory stop no other. Only a few jobs at a time may do so with an item over this size.
const SMALL_ITEM_BYTES: usize = 64 * 1024;
const MAX_LARGE_ITEMS_OVER_BUDGET: usize = 16;

pub struct ItemMemory {
    max_total_bytes: usize,
    /// Every [`Share`] has a clone of this, so it counts them.
    shares: Arc<()>,
    /// The dispatcher no longer counts the results that are waiting for the store.
    unsaved_bytes: AtomicUsize,
    reads: Semaphore,
    large_items: Arc<Semaphore>,
}

/// A job counts among those that share the memory for as long as it has this.
pub struct Share {
    _counted: Arc<()>,
}

/// Counts one job's results towards the total, until this is cleared or dropped.
pub struct UnsavedBytes<'a> {
    total: &'a AtomicUsize,
    bytes: usize,
}

impl ItemMemory {
    pub fn new(max_total_bytes: usize) -> Self {
        Self {
            max_total_bytes,
            shares: Arc::new(()),
            unsaved_bytes: AtomicUsize::new(0),
            reads: Semaphore::new(MAX_READS),
            large_items: Arc::new(Semaphore::new(MAX_LARGE_ITEMS_OVER_BUDGET)),
        }
    }

    pub fn take_share(&self) -> Share {
        Share {
            _counted: self.shares.clone(),
        }
    }

    /// Returns how many more bytes a job should read. The shares divide half of the total equally.
    pub fn room_for(&self, job: &JobStatus) -> usize {
        let shares = Arc::strong_count(&self.shares) - 1;
        let share = self.max_total_bytes / 2 / shares.max(1);
        let free = self.max_total_bytes.saturating_sub(self.used(job));
        share.saturating_sub(job.bytes).min(free)
    }

    /// Returns true if a job needs [`Self::try_permit`] to hold an item of this size.
    pub fn needs_permit(&self, job: &JobStatus, item_bytes: usize) -> bool {
        item_bytes > SMALL_ITEM_BYTES && self.used(job) >= self.max_total_bytes
    }

    fn used(&self, job: &JobStatus) -> usize {
        job.total_bytes + self.unsaved_bytes.load(Relaxed)
    }

    pub fn count_unsaved(&self) -> UnsavedBytes<'_> {
        UnsavedBytes {
            total: &self.unsaved_bytes,
            bytes: 0,
        }
    }

    pub fn try_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.large_items.clone().try_acquire_owned().ok()
    }

    pub async fn start_read(&self) -> Option<SemaphorePermit<'_>> {
        self.reads.acquire().await.ok()
    }
}

impl UnsavedBytes<'_> {
    /// A result counts twice, since it is kept beside its stored form until that has been written.
    pub fn add(&mut self, results: &[ItemResult]) {
        let bytes = 2 * results.iter().map(Message::encoded_len).sum::<usize>();
        self.total.fetch_add(bytes, Relaxed);
        self.bytes += bytes;
    }

    pub fn clear(&mut self) {
        (self.total).fetch_sub(std::mem::take(&mut self.bytes), Relaxed);
    }
}

impl Drop for UnsavedBytes<'_> {
    fn drop(&mut self) {
        self.clear();
    }
}
