//! Bounds the calls that use the job store at once, and those that wait to use it.

use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::fault::{Fault, Reason};

/// A call can hold a few megabytes while it waits for the store, and further calls wait for it.
const MAX_CALLS_ON_STORE: usize = 256;
/// Each waiting call holds at most a small message, or has its room in the intake.
const MAX_WAITING_CALLS: usize = 4096;
/// A call that has waited this long for the others fails, since the store is too slow for them all.
const MAX_WAIT: Duration = Duration::from_secs(30);

pub struct StoreCalls {
    on_store: Semaphore,
    waiting: Semaphore,
}

impl StoreCalls {
    pub fn new() -> Self {
        Self {
            on_store: Semaphore::new(MAX_CALLS_ON_STORE),
            waiting: Semaphore::new(MAX_WAITING_CALLS),
        }
    }

    /// Waits for a permit to use the store.
    pub async fn admit(&self) -> Result<SemaphorePermit<'_>, Fault> {
        let too_many = || {
            let message = "too many calls are waiting for the job store: try again later";
            Fault::new(Reason::ServerFull, message)
        };
        let _waiting = self.waiting.try_acquire().map_err(|_| too_many())?;
        let permit = tokio::time::timeout(MAX_WAIT, self.on_store.acquire()).await;
        permit.ok().and_then(Result::ok).ok_or_else(too_many)
    }
}
