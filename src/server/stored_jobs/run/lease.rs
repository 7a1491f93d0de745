//! This server's own view of its lease, which keeps a frozen server from starting attempts when it
//! wakes. The store stops it from writing in any case.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;

use crate::{bucket::Time, dispatch::Deadline};

/// The lease ends this much earlier here than in the store, whose clock may run a little faster.
const MARGIN: Duration = Duration::from_secs(1);

pub struct ServerLease {
    /// This is `None` if no other server shares the store.
    length: Option<Duration>,
    /// A deadline that has passed is replaced, and never extended. Each job then has to find out
    /// from the store that it still runs here, before it uses the new one.
    deadline: Mutex<Arc<Deadline>>,
}

impl ServerLease {
    pub fn new(length: Option<Duration>) -> Self {
        let deadline = Mutex::default();
        Self { length, deadline }
    }

    /// A job may use this once a write that it makes afterwards has succeeded.
    pub fn deadline(&self) -> Option<Arc<Deadline>> {
        self.length.map(|_| self.deadline.lock().clone())
    }

    /// Records a poll that was sent at `sent`. Returns true if the lease had lapsed before `now`.
    pub fn renew(&self, sent: Time, now: Time) -> bool {
        let Some(length) = self.length else {
            return false;
        };
        let mut deadline = self.deadline.lock();
        let has_lapsed = deadline.has_passed(now);
        if has_lapsed {
            *deadline = Arc::default();
        }
        deadline.set(sent + length.saturating_sub(MARGIN));
        has_lapsed
    }
}
