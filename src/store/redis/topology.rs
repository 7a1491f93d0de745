//! Tracks which Redis node owns which hash slots, through restarts, failovers and resharding.
//!
//! The redis crate's Sentinel and Cluster clients are not used, because they resend a command after
//! a lost connection, and a script that runs twice takes its tokens twice.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    address::{Address, Host, Layout},
    hash_slot::SlotOwners,
    names::Names,
    node::{Health, Node},
    node_monitor::NodeMonitor,
    primary_locator::PrimaryLocator,
};
use crate::limit::LatestTime;

const REFRESH_INTERVAL: Duration = Duration::from_millis(500);
/// Refreshes are at least this far apart, however many failed calls request one.
const MIN_REFRESH_INTERVAL: Duration = Duration::from_millis(100);
/// A node that owns no slot is kept for this long after a call was last redirected to it.
const REDIRECTION_LIFETIME: Duration = Duration::from_secs(5);
/// Redirections add no nodes beyond this number, which is twice the largest cluster that Redis advises.
const MAX_NODES: usize = 2000;

pub struct Topology {
    address: Address,
    names: Names,
    owners: ArcSwap<SlotOwners>,
    /// One time serves all nodes, so that it outlasts a failover to a node whose clock is behind.
    latest_time: LatestTime,
    nodes: Mutex<BTreeMap<Host, KnownNode>>,
    /// Why the primaries could not be located at the last attempt.
    locator_failure: Mutex<Option<String>>,
    refresh_requested: Notify,
    /// This is notified when a node is added or removed, or its health may have changed.
    changed: Arc<Notify>,
    health: watch::Sender<Health>,
}

struct KnownNode {
    node: Arc<Node>,
    redirected_at: Option<Instant>,
    /// Dropping this stops the node's monitor.
    monitor: Option<DropGuard>,
}

impl Topology {
    pub fn new(address: Address, names: Names) -> Self {
        Self {
            address,
            names,
            owners: ArcSwap::default(),
            latest_time: LatestTime::default(),
            nodes: Mutex::default(),
            locator_failure: Mutex::default(),
            refresh_requested: Notify::new(),
            changed: Arc::default(),
            health: watch::Sender::new(Health::Unknown),
        }
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn names(&self) -> &Names {
        &self.names
    }

    pub fn latest_time(&self) -> &LatestTime {
        &self.latest_time
    }

    pub fn health(&self) -> watch::Receiver<Health> {
        self.health.subscribe()
    }

    pub fn owner(&self, slot: u16) -> Option<Arc<Node>> {
        let nodes = self.nodes.lock();
        Some(nodes.get(self.owners.load().owner(slot)?)?.node.clone())
    }

    /// Returns the node that a redirection names. It may own no slot yet.
    pub fn redirect_to(&self, host: &Host) -> Option<Arc<Node>> {
        let mut nodes = self.nodes.lock();
        if !nodes.contains_key(host) && nodes.len() < MAX_NODES {
            nodes.insert(host.clone(), self.new_node(host));
        }
        let known = nodes.get_mut(host)?;
        known.redirected_at = Some(Instant::now());
        Some(known.node.clone())
    }

    /// Returns the primaries, including unreachable ones, sorted by address.
    pub fn primaries(&self) -> Vec<Arc<Node>> {
        let nodes = self.nodes.lock();
        let hosts = self.owners.load().primaries();
        let known = hosts.iter().filter_map(|host| nodes.get(host));
        known.map(|known| known.node.clone()).collect()
    }

    /// Returns the hosts on which messages can be published.
    ///
    /// For a cluster this includes unhealthy primaries, because a cluster forwards messages even
    /// while it refuses commands on keys. If a server stopped publishing until the cluster
    /// recovered, its peers would consider it dead.
    pub fn pubsub_hosts(&self) -> Vec<Host> {
        (self.primaries().iter())
            .filter(|node| self.address.layout == Layout::Cluster || node.is_usable())
            .map(|node| node.host().clone())
            .collect()
    }

    /// Makes the next refresh of the topology happen early.
    pub fn request_refresh(&self) {
        self.refresh_requested.notify_one();
    }

    pub async fn keep_current(&self) -> Infallible {
        tokio::select! {
            never = self.refresh_owners() => never,
            never = self.monitor_nodes() => never,
        }
    }

    async fn refresh_owners(&self) -> Infallible {
        let mut locator = PrimaryLocator::new(&self.address);
        loop {
            let is_up = *self.health.borrow() == Health::Up;
            let located = locator.locate(is_up).await;
            *self.locator_failure.lock() = located.map(|owners| self.set_owners(owners)).err();
            self.changed.notify_one();
            sleep(MIN_REFRESH_INTERVAL).await;
            let requested = self.refresh_requested.notified();
            _ = timeout(REFRESH_INTERVAL - MIN_REFRESH_INTERVAL, requested).await;
        }
    }

    /// Replaces the owners while it holds the nodes' lock, so that every owner has a node.
    fn set_owners(&self, owners: SlotOwners) {
        let mut nodes = self.nodes.lock();
        let primaries = owners.primaries();
        for host in &primaries {
            let known = nodes.entry(host.clone());
            known.or_insert_with(|| self.new_node(host)).redirected_at = None;
        }
        nodes.retain(|host, known| {
            primaries.binary_search(host).is_ok()
                || (known.redirected_at).is_some_and(|it| it.elapsed() < REDIRECTION_LIFETIME)
        });
        self.owners.store(owners.into());
    }

    fn new_node(&self, host: &Host) -> KnownNode {
        self.changed.notify_one();
        KnownNode {
            node: Arc::new(Node::new(host.clone(), self.changed.clone())),
            redirected_at: None,
            monitor: None,
        }
    }

    /// Runs a monitor for each node, and combines the nodes' health into the store's.
    async fn monitor_nodes(&self) -> Infallible {
        let mut monitors = FuturesUnordered::new();
        loop {
            for known in (self.nodes.lock().values_mut()).filter(|it| it.monitor.is_none()) {
                let (node, removed) = (known.node.clone(), CancellationToken::new());
                known.monitor = Some(removed.clone().drop_guard());
                let monitor = NodeMonitor::new(
                    node,
                    &self.address,
                    &self.names,
                    &self.owners,
                    &self.latest_time,
                );
                monitors.push(removed.run_until_cancelled_owned(monitor.run()));
            }
            self.update_health();
            tokio::select! {
                () = self.changed.notified() => {}
                Some(_) = monitors.next() => {}
            }
        }
    }

    /// Stores the health, and logs it if it has changed.
    fn update_health(&self) {
        let Some(new) = self.combined_health() else {
            return;
        };
        self.health.send_if_modified(|health| {
            let has_changed = *health != new;
            match &new {
                Health::Down(cause) if has_changed => {
                    tracing::error!(cause, "the store is down");
                    self.request_refresh();
                }
                Health::Up if has_changed => tracing::info!("the store is up"),
                _ => {}
            }
            *health = new;
            has_changed
        });
    }

    /// Returns `None` if the answer depends on a node that has not been checked yet.
    fn combined_health(&self) -> Option<Health> {
        let nodes = self.nodes.lock();
        let mut is_known = !nodes.is_empty();
        for known in nodes.values() {
            match known.node.health() {
                Health::Up => {}
                Health::Unknown => is_known = false,
                down @ Health::Down(_) => return Some(down),
            }
        }
        let locator_failure = self.locator_failure.lock().clone();
        (locator_failure.map(Health::Down)).or(is_known.then_some(Health::Up))
    }
}
