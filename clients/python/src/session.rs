//! One process's use of a connection.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use paceline::{
    client::{Client, Error},
    server::Server,
};
use pyo3::prelude::*;
use tokio_util::sync::CancellationToken;

use crate::{held_leases::HeldLeases, runtime::Runtime};

/// Calls, leases and jobs each keep a reference, so they may outlive Python's client object.
pub struct Session {
    pub client: Client,
    /// This is cancelled when the connection is closed.
    pub closed: CancellationToken,
    pub leases: Arc<HeldLeases>,
    pub runtime: &'static Runtime,
    embedded_server: Option<Server>,
    has_answered: AtomicBool,
}

impl Session {
    pub fn new(py: Python<'_>, client: Client, server: Option<Server>) -> PyResult<Arc<Self>> {
        Ok(Arc::new(Self {
            leases: HeldLeases::new(py, client.clone()),
            client,
            closed: CancellationToken::new(),
            runtime: Runtime::get_without_thread(py)?,
            embedded_server: server,
            has_answered: AtomicBool::new(false),
        }))
    }

    /// Checks that the server responds, unless it has before. So a wrong address fails at once, but
    /// the calls that follow this can wait for a server that restarts.
    pub async fn probe_once(&self) -> Result<(), Error> {
        if !self.has_answered.load(Relaxed) {
            self.client.probe().await?;
            self.has_answered.store(true, Relaxed);
        }
        Ok(())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // An exit must still find the releases that are under way, and they need the server.
        let (leases, server) = (self.leases.clone(), self.embedded_server.take());
        self.runtime.spawn(async move {
            leases.release_all().await;
            drop(server);
        });
    }
}
