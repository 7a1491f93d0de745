//! Bounds the items that stored jobs hold in memory.
//!
//! A MapJobs call may always hold one message, and costs its caller a connection for that. Thousands
//! of stored jobs can start at once with no caller at all, so they need bounds of their own.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use crate::dispatch::JobStatus;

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
    reads: Semaphore,
    large_items: Arc<Semaphore>,
}

/// A job counts among those that share the memory for as long as it has this.
pub struct Share {
    _counted: Arc<()>,
}

impl ItemMemory {
    pub fn new(max_total_bytes: usize) -> Self {
        Self {
            max_total_bytes,
            shares: Arc::new(()),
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
        let free = self.max_total_bytes.saturating_sub(job.total_bytes);
        share.saturating_sub(job.bytes).min(free)
    }

    /// Returns true if a job needs [`Self::try_permit`] to hold an item of this size.
    pub fn needs_permit(&self, job: &JobStatus, item_bytes: usize) -> bool {
        item_bytes > SMALL_ITEM_BYTES && job.total_bytes >= self.max_total_bytes
    }

    pub fn try_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.large_items.clone().try_acquire_owned().ok()
    }

    pub async fn start_read(&self) -> Option<SemaphorePermit<'_>> {
        self.reads.acquire().await.ok()
    }
}
