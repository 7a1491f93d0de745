//! A few connections for reading, which see only what has been committed, and never delay a write.

use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::Connection;
use tokio::{runtime::Handle, sync::Semaphore};

use super::faults::fault;
use crate::fault::Fault;

pub struct Readers {
    free: Arc<Mutex<Vec<Connection>>>,
    /// There is one permit for each free connection.
    permits: Arc<Semaphore>,
    count: u32,
    /// One runtime does all reads, because each has blocking threads of its own, and each of those
    /// takes megabytes.
    runtime: Handle,
}

impl Readers {
    pub fn new(connections: Vec<Connection>) -> Self {
        Self {
            permits: Arc::new(Semaphore::new(connections.len())),
            runtime: Handle::current(),
            count: connections.len() as u32,
            free: Arc::new(Mutex::new(connections)),
        }
    }

    /// Runs `read` on a blocking thread, in a transaction of its own.
    pub async fn run<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Fault> {
        let permit = self.permits.clone().acquire_owned().await;
        let (permit, free) = (
            permit.map_err(|_| Fault::shutting_down())?,
            self.free.clone(),
        );
        let outcome = self.runtime.spawn_blocking(move || {
            let connection = free.lock().pop().ok_or_else(Fault::shutting_down)?;
            let outcome = (connection.unchecked_transaction()).and_then(|snapshot| read(&snapshot));
            free.lock().push(connection);
            drop(permit);
            outcome.map_err(|error| fault(&error))
        });
        outcome.await.map_err(|_| Fault::shutting_down())?
    }

    /// Waits for the reads in progress, and closes the connections.
    pub async fn close(&self) {
        let _all = self.permits.acquire_many(self.count).await;
        self.permits.close();
        self.free.lock().clear();
    }
}
