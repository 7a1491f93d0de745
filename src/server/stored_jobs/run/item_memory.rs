//! Bounds the items that stored jobs hold in memory.
//!
//! A MapJobs call may always hold one message, and costs its caller a connection for that. Thousands
//! of stored jobs can start at once with no caller at all, so they need bounds of their own.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

/// The memory that a read will take is not counted until it is done, so few are in progress.
const MAX_READS: usize = 4;
/// This many jobs may hold one read's items beyond `--max-total-bytes`, so that jobs which are stuck
/// with that memory do not stop all others.
const MAX_JOBS_OVER_BUDGET: usize = 16;

pub struct ItemMemory {
    max_total_bytes: usize,
    reads: Semaphore,
    over_budget: Arc<Semaphore>,
}

impl ItemMemory {
    pub fn new(max_total_bytes: usize) -> Self {
        Self {
            max_total_bytes,
            reads: Semaphore::new(MAX_READS),
            over_budget: Arc::new(Semaphore::new(MAX_JOBS_OVER_BUDGET)),
        }
    }

    /// Returns true if a job that holds `bytes` has its share of the half that stored jobs aim to use.
    pub fn has_share(&self, bytes: usize, running_jobs: usize) -> bool {
        bytes > self.max_total_bytes / 2 / running_jobs.max(1)
    }

    pub fn is_exhausted(&self, total_bytes: usize) -> bool {
        total_bytes >= self.max_total_bytes
    }

    pub async fn start_read(&self) -> Option<SemaphorePermit<'_>> {
        self.reads.acquire().await.ok()
    }

    pub fn try_go_over_budget(&self) -> Option<OwnedSemaphorePermit> {
        self.over_budget.clone().try_acquire_owned().ok()
    }
}
