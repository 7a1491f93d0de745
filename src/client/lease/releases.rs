//! Releases leases in the background. Those that are dropped during one request share the next.

use std::{mem, sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::{sync::Notify, task::JoinHandle, time::sleep};

use super::requests;
use crate::{
    client::{Error, connection::Connection, reconnect::ReconnectBackoff},
    proto,
};

/// This bounds the queue's memory during an outage, when every failed call adds to it. A lease
/// that does not fit is left to expire.
const MAX_QUEUED: usize = 100_000;
/// A release is repeated for this long. By then a lease with the default `ttl` has expired.
const RETRY_FOR: Duration = Duration::from_secs(30);

pub struct Releases {
    connection: Arc<Connection>,
    queue: Mutex<Queue>,
    emptied: Notify,
}

#[derive(Default)]
struct Queue {
    leases: Vec<proto::Lease>,
    task: Option<JoinHandle<()>>,
}

impl Queue {
    fn has_task(&self) -> bool {
        self.task.as_ref().is_some_and(|task| !task.is_finished())
    }

    fn extend(&mut self, leases: impl IntoIterator<Item = proto::Lease>) {
        let room = MAX_QUEUED - self.leases.len();
        self.leases.extend(leases.into_iter().take(room));
    }
}

impl Releases {
    pub fn new(connection: Arc<Connection>) -> Self {
        Self {
            connection,
            queue: Mutex::default(),
            emptied: Notify::new(),
        }
    }

    /// Releases a lease in the background.
    pub fn push(self: &Arc<Self>, lease: proto::Lease) {
        let mut queue = self.queue.lock();
        queue.extend([lease]);
        if !queue.has_task() {
            queue.task = self.connection.spawn(self.clone().run());
        }
    }

    /// Releases leases with one request.
    pub async fn send(&self, leases: Vec<proto::Lease>) -> Result<(), Error> {
        let request = &proto::ReleaseLeasesRequest { leases };
        let attempt =
            |_| async move { self.connection.stub().release_leases(request.clone()).await };
        let response = self
            .connection
            .within(requests::TIMEOUT, self.connection.call(attempt));
        response.await.map(drop)
    }

    /// Waits until every queued lease has been released or given up on.
    pub async fn wait_until_sent(&self) {
        let emptied = self.emptied.notified();
        if self.queue.lock().has_task() {
            emptied.await;
        }
    }

    async fn run(self: Arc<Self>) {
        let mut backoff = ReconnectBackoff::new(RETRY_FOR);
        while let Some(leases) = self.take_or_stop() {
            let sending = requests::group(leases).map(|group| self.send_group(group));
            let unsent = join_all(sending).await.concat();
            if !unsent.is_empty()
                && let Some(delay) = backoff.next_delay()
            {
                self.queue.lock().extend(unsent);
                sleep(delay).await;
            } else {
                backoff.reset();
            }
        }
    }

    fn take_or_stop(&self) -> Option<Vec<proto::Lease>> {
        let mut queue = self.queue.lock();
        if queue.leases.is_empty() {
            queue.task = None;
            self.emptied.notify_waiters();
            return None;
        }
        Some(mem::take(&mut queue.leases))
    }

    /// Returns the leases that are worth sending again, which is harmless if they were released.
    async fn send_group(&self, group: Vec<proto::Lease>) -> Vec<proto::Lease> {
        let mut unsent = Vec::new();
        let report = |leases, outcome| {
            if let Err(Error::Unavailable { .. }) = outcome {
                unsent.extend(leases);
            }
        };
        requests::send_isolating(group, |leases| self.send(leases), report).await;
        unsent
    }
}
