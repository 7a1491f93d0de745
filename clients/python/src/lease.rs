//! Python's handle on the slots that a call took.

use std::sync::{Arc, OnceLock};

use paceline::client;
use pyo3::prelude::*;
use tokio_util::sync::CancellationToken;

use crate::{operation::Operation, process_local::ProcessLocal, session::Session};

/// The Rust client renews the lease, and dropping this releases it. In a forked child it is inert.
#[pyclass(frozen, module = "paceline._native")]
pub struct Lease(ProcessLocal<Handle>);

struct Handle {
    session: Arc<Session>,
    id: u64,
    released: CancellationToken,
    /// This is set when the release starts.
    was_lost: OnceLock<bool>,
}

impl Lease {
    /// Returns `None` for a lease that has no slots.
    pub fn new(session: Arc<Session>, lease: client::Lease) -> Option<Self> {
        lease.has_slots().then(|| {
            let (id, released) = session.leases.insert(lease);
            Self(ProcessLocal::new(Handle {
                session,
                id,
                released,
                was_lost: OnceLock::new(),
            }))
        })
    }
}

#[pymethods]
impl Lease {
    #[getter]
    fn lost(&self) -> bool {
        self.0.get().is_some_and(|handle| {
            let was_lost = handle.was_lost.get().copied();
            was_lost.unwrap_or_else(|| handle.session.leases.is_lost(handle.id))
        })
    }

    /// Releases the lease in the background. Returns false if there was nothing left to release.
    fn start_release(&self) -> bool {
        self.0.get().is_some_and(Handle::start_release)
    }

    /// Returns an operation that releases the lease, or waits for a release that has started.
    fn release(&self, py: Python<'_>) -> PyResult<Operation> {
        let releasing = self.0.get().and_then(Handle::take);
        let released = self.0.get().map(|handle| handle.released.clone());
        Operation::new(py, async move {
            match (releasing, released) {
                (Some(releasing), _) => releasing.await,
                (None, Some(released)) => released.cancelled().await,
                (None, None) => {}
            }
            Ok(None::<bool>)
        })
    }
}

impl Handle {
    fn take(&self) -> Option<impl Future<Output = ()> + use<>> {
        let leases = &self.session.leases;
        self.was_lost.get_or_init(|| leases.is_lost(self.id));
        leases.take(self.id)
    }

    fn start_release(&self) -> bool {
        let spawn = |releasing| self.session.runtime.spawn(releasing);
        self.take().map(spawn).is_some()
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.start_release();
    }
}
