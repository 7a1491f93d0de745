//! Renews all of a client's leases from one task, which runs only while there are any.

use std::{collections::HashSet, sync::Arc};

use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    task::JoinHandle,
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;

use super::{requests, schedule::Schedule};
use crate::{
    client::{Error, connection::Connection},
    proto,
};

pub struct Renewals {
    connection: Arc<Connection>,
    state: Mutex<State>,
    /// Wakes the task when it is needed sooner than it planned, or no longer at all.
    changed: Notify,
}

#[derive(Default)]
struct State {
    schedule: Schedule,
    task: Option<JoinHandle<()>>,
}

/// One lease's place in the schedule.
pub struct Renewal {
    renewals: Arc<Renewals>,
    id: String,
    lost: CancellationToken,
}

impl Renewal {
    /// This reads the clock too, because the task is late if the process has been suspended.
    pub fn is_lost(&self) -> bool {
        let state = self.renewals.state.lock();
        !state.schedule.is_live(&self.id, Instant::now())
    }

    pub async fn lost(&self) {
        self.lost.cancelled().await;
    }

    pub fn stop(&self) {
        (self.renewals).update(|schedule| schedule.remove(&self.id));
    }
}

impl Renewals {
    pub fn new(connection: Arc<Connection>) -> Self {
        Self {
            connection,
            state: Mutex::default(),
            changed: Notify::new(),
        }
    }

    /// Starts renewing a lease that has just been granted.
    pub fn start(self: &Arc<Self>, lease: proto::Lease) -> Renewal {
        let (id, lost) = (lease.id.clone(), CancellationToken::new());
        self.update(|schedule| schedule.insert(lease, lost.clone(), Instant::now()));
        let mut state = self.state.lock();
        if state.task.as_ref().is_none_or(JoinHandle::is_finished) {
            state.task = self.connection.spawn(self.clone().run());
        }
        Renewal {
            renewals: self.clone(),
            id,
            lost,
        }
    }

    fn update(&self, change: impl FnOnce(&mut Schedule)) {
        let schedule = &mut self.state.lock().schedule;
        let planned = schedule.wake_at();
        change(schedule);
        if schedule.wake_at() != planned {
            self.changed.notify_one();
        }
    }

    /// Requests run concurrently, so that a slow one delays no other lease's renewal.
    async fn run(self: Arc<Self>) {
        let mut in_flight = FuturesUnordered::new();
        while let Some(wake_at) = self.wake_at_or_stop() {
            tokio::select! {
                () = sleep_until(wake_at) => {
                    let due = self.state.lock().schedule.take_due(Instant::now());
                    in_flight.extend(requests::group(due).map(|group| self.renew(group)));
                }
                () = self.changed.notified() => {}
                Some(()) = in_flight.next() => {}
            }
        }
    }

    fn wake_at_or_stop(&self) -> Option<Instant> {
        let mut state = self.state.lock();
        let wake_at = state.schedule.wake_at();
        if wake_at.is_none() {
            state.task = None;
        }
        wake_at
    }

    async fn renew(&self, group: Vec<proto::Lease>) {
        let sent_at = Instant::now();
        let report = |leases: Vec<proto::Lease>, lost_ids: Result<HashSet<String>, Error>| {
            self.update(|schedule| {
                let now = Instant::now();
                for proto::Lease { id, .. } in &leases {
                    match &lost_ids {
                        Ok(lost_ids) if lost_ids.contains(id) => schedule.lose(id),
                        Ok(_) => schedule.extend(id, sent_at, now),
                        Err(_) => schedule.retry_soon(id, now),
                    }
                }
            });
        };
        requests::send_isolating(group, |leases| self.send(leases), report).await;
    }

    /// Returns the ids of the leases that the server no longer has.
    async fn send(&self, leases: Vec<proto::Lease>) -> Result<HashSet<String>, Error> {
        let request = &proto::RenewLeasesRequest { leases };
        let attempt = |_| async move { self.connection.stub().renew_leases(request.clone()).await };
        let response = self
            .connection
            .within(requests::TIMEOUT, self.connection.call(attempt));
        Ok(response.await?.lost_ids.into_iter().collect())
    }
}
