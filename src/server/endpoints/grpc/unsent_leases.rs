//! Frees the slots that a batch was granted, if its caller leaves before the last decision is made.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::{engine::Engine, proto, server::validate, store::LeaseOwner};

/// Dropping it releases the leases, unless they have been sent.
pub struct UnsentLeases {
    engine: Arc<Engine>,
    owner: LeaseOwner,
    leases: Mutex<Vec<proto::Lease>>,
}

impl UnsentLeases {
    pub fn new(engine: Arc<Engine>, owner: LeaseOwner) -> Self {
        Self {
            engine,
            owner,
            leases: Mutex::default(),
        }
    }

    /// Adds a new lease. A repeated one must be left out, since its first answer may have arrived.
    pub fn add(&self, lease: &proto::Lease) {
        self.leases.lock().push(lease.clone());
    }

    pub fn mark_sent(mut self) {
        self.leases.get_mut().clear();
    }
}

impl Drop for UnsentLeases {
    fn drop(&mut self) {
        let leases = std::mem::take(self.leases.get_mut());
        if !leases.is_empty()
            && let Ok(leases) = validate::held_leases(leases, self.owner)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let engine = self.engine.clone();
            runtime.spawn(async move { engine.limiter().release_leases(&leases).await });
        }
    }
}
