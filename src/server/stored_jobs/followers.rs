//! Wakes the readers that follow a job, when this server changes it.

use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

/// A job is listed only while it has a follower.
#[derive(Clone, Default)]
pub struct Followers(Arc<Mutex<HashMap<String, watch::Sender<()>>>>);

pub struct Follower {
    followers: Followers,
    id: String,
    changes: Option<watch::Receiver<()>>,
}

impl Followers {
    pub fn follow(&self, id: &str) -> Follower {
        Follower {
            changes: Some(self.0.lock().entry_ref(id).or_default().subscribe()),
            followers: self.clone(),
            id: id.into(),
        }
    }

    pub fn wake(&self, id: &str) {
        if let Some(changes) = self.0.lock().get(id) {
            changes.send_replace(());
        }
    }
}

impl Follower {
    /// Waits for a change that this follower has not seen yet.
    pub async fn changed(&mut self) {
        if let Some(changes) = &mut self.changes {
            _ = changes.changed().await;
        }
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let mut jobs = self.followers.0.lock();
        // The receiver is dropped under the lock, so that the last follower finds the channel closed.
        self.changes = None;
        if jobs.get(&self.id).is_some_and(watch::Sender::is_closed) {
            jobs.remove(&self.id);
        }
    }
}
