//! The leases that a session holds, so that closing it or exiting can release them all.

use std::{
    collections::HashMap,
    mem,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::join_all;
use paceline::client::{Client, Lease};
use pyo3::prelude::*;
use tokio::time::timeout;
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use crate::{
    operation::Operation,
    process_local::ProcessLocal,
    runtime::{Runtime, lock},
};

/// An unresponsive server delays a close or an exit by this long. Its leases are left to expire.
const RELEASE_ALL_TIMEOUT: Duration = Duration::from_secs(1);

/// There is one entry for each live session. This is locked only with the GIL held, as is a fork.
static ALL: Mutex<Vec<ProcessLocal<Weak<HeldLeases>>>> = Mutex::new(Vec::new());

pub struct HeldLeases {
    client: Client,
    /// There is one entry for each Python result that has slots. Its guard signals its release.
    leases: Mutex<HashMap<u64, (Lease, DropGuard)>>,
    next_id: AtomicU64,
    releasing: TaskTracker,
}

impl HeldLeases {
    pub fn new(_: Python<'_>, client: Client) -> Arc<Self> {
        let held = Arc::new(Self {
            client,
            leases: Mutex::default(),
            next_id: AtomicU64::new(0),
            releasing: TaskTracker::new(),
        });
        // A closed tracker still accepts futures, and its `wait` ends whenever it has none.
        held.releasing.close();
        let mut all = lock(&ALL);
        all.retain(|other| other.get().is_some_and(|other| other.strong_count() > 0));
        all.push(ProcessLocal::new(Arc::downgrade(&held)));
        held
    }

    /// Keeps a lease. Returns its id, and a token that is cancelled once it has been released.
    pub fn insert(&self, lease: Lease) -> (u64, CancellationToken) {
        let (id, released) = (self.next_id.fetch_add(1, Relaxed), CancellationToken::new());
        lock(&self.leases).insert(id, (lease, released.clone().drop_guard()));
        (id, released)
    }

    /// A lease that is no longer kept counts as lost.
    pub fn is_lost(&self, id: u64) -> bool {
        (lock(&self.leases).get(&id)).is_none_or(|(lease, _)| lease.is_lost())
    }

    /// Returns the future that releases a lease, unless it has been taken already. If that fails
    /// or is dropped, the Rust client goes on trying in the background.
    pub fn take(&self, id: u64) -> Option<impl Future<Output = ()> + use<>> {
        let (lease, released) = lock(&self.leases).remove(&id)?;
        Some(self.releasing.track_future(async move {
            _ = lease.release().await;
            drop(released);
        }))
    }

    /// Releases every lease, and waits for that and for the releases that are under way.
    pub async fn release_all(&self) {
        let leases = mem::take(&mut *lock(&self.leases));
        drop(leases);
        let released = async {
            self.releasing.wait().await;
            self.client.wait_for_releases().await;
        };
        _ = timeout(RELEASE_ALL_TIMEOUT, released).await;
    }
}

/// Releases all of this process's leases, for its exit. Returns `None` if it made no call.
#[pyfunction]
pub fn release_all(py: Python<'_>) -> PyResult<Option<Operation>> {
    let all: Vec<_> = (lock(&ALL).iter())
        .filter_map(|held| held.get()?.upgrade())
        .collect();
    // An interpreter that is exiting should not start the background thread for unused clients.
    if all.is_empty() || !Runtime::get_without_thread(py)?.has_thread() {
        return Ok(None);
    }
    let releasing = async move {
        join_all(all.iter().map(|held| held.release_all())).await;
        Ok(None::<bool>)
    };
    Operation::new(py, releasing).map(Some)
}
