//! Runs a script call on the node that owns its hash slot, and follows cluster redirections.
//!
//! A call is resent only after a reply which shows that the script wrote nothing, so that tokens are
//! never taken twice. Between attempts it occupies nothing on any node.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    address::{Host, Layout},
    faults::{out_of_memory, unavailable},
    hash_slot::slot_of,
    node::Node,
    script::{self, ScriptError},
    script_call::{Caller, ScriptCall},
    script_reply::{Decoder, ScriptReply, time_of},
    topology::Topology,
};
use crate::{bucket::Time, fault::Fault, store::Outcome};

/// A call can need this many attempts without anything being wrong: a `MOVED`, an `ASK`, and a
/// last one. Further attempts mean that the nodes disagree about the owner, and come after a backoff.
const PROMPT_ATTEMPTS: u32 = 3;
/// With the backoff, these attempts take about as long as a caller waits.
const MAX_ATTEMPTS: u32 = 32;
const BACKOFF: Duration = Duration::from_millis(25);
/// A resharding migrates thousands of slots, and the log mentions one of them this often.
const MIGRATION_LOG_INTERVAL: Duration = Duration::from_secs(30);

pub struct ScriptRunner {
    topology: Arc<Topology>,
    changes_channel: String,
    server: u64,
    max_leases: usize,
    /// The servers whose remote reservations the script respects. An empty list means all servers.
    live_servers: ArcSwap<Vec<u64>>,
    /// The instant from which the times in readings are measured.
    epoch: Instant,
    has_hidden_shards: AtomicBool,
    migration_logged_at: Mutex<Option<Instant>>,
}

pub enum CallError {
    /// Nothing ran, because Redis cannot use these keys in one script. There are at least two.
    KeysApart,
    Failed(Fault),
}

impl ScriptRunner {
    pub fn new(topology: Arc<Topology>, server: u64, epoch: Instant, max_leases: usize) -> Self {
        Self {
            changes_channel: topology.names().changes_channel().into(),
            topology,
            server,
            max_leases,
            live_servers: ArcSwap::default(),
            epoch,
            has_hidden_shards: AtomicBool::new(false),
            migration_logged_at: Mutex::default(),
        }
    }

    /// Replaces the list of live servers, and returns true if that may have freed reserved tokens.
    pub fn set_live_servers(&self, servers: impl Iterator<Item = u64> + Clone) -> bool {
        if self.live_servers.load().iter().copied().eq(servers.clone()) {
            return false;
        }
        let new: Vec<_> = servers.collect();
        let old = self.live_servers.swap(new.clone().into());
        old.is_empty() || old.iter().any(|server| !new.contains(server))
    }

    pub fn is_cluster(&self) -> bool {
        self.topology.address().layout == Layout::Cluster
    }

    /// Returns whether a Redis that is not addressed as a cluster has turned out to be sharded.
    pub fn has_hidden_shards(&self) -> bool {
        self.has_hidden_shards.load(Relaxed)
    }

    /// Runs a call on the owner of its first key. Returns one result for each transaction.
    pub async fn run(
        &self,
        mut call: ScriptCall<'_>,
    ) -> Result<Vec<Result<Outcome, Fault>>, CallError> {
        let failed = || CallError::Failed(unavailable());
        let (slot, has_several_keys) = (slot_of(call.keys()[0]), call.keys().len() > 1);
        let mut node = self.topology.owner(slot).ok_or_else(failed)?;
        let (mut is_asking, mut attempts) = (false, 0);
        loop {
            attempts += 1;
            let (latest_time, max_leases) = (self.topology.latest_time(), self.max_leases);
            let latest_second = latest_time.second();
            let sent = self
                .send(&node, slot, &call, latest_second, is_asking)
                .await;
            match sent.ok_or_else(failed)? {
                Ok(reply) => {
                    let now = Time::ZERO + self.epoch.elapsed();
                    let decoder = Decoder {
                        max_leases,
                        latest_second,
                        now,
                    };
                    latest_time.observe(time_of(&reply).ok_or_else(failed)?);
                    match decoder.decode(&reply, call.transactions()) {
                        Some(ScriptReply::Outcomes(outcomes)) => return Ok(outcomes),
                        Some(ScriptReply::MissingWindows(windows)) if attempts < MAX_ATTEMPTS => {
                            call.add_windows(windows);
                        }
                        _ => return Err(failed()),
                    }
                }
                Err(ScriptError::CrossSlot) if has_several_keys => {
                    self.note_hidden_shards(node.host());
                    return Err(CallError::KeysApart);
                }
                Err(ScriptError::TryAgain) if has_several_keys => {
                    self.log_migration(slot);
                    return Err(CallError::KeysApart);
                }
                Err(ScriptError::TryAgain) if attempts < MAX_ATTEMPTS => {
                    node = self.topology.owner(slot).ok_or_else(failed)?;
                    is_asking = false;
                }
                Err(ScriptError::Redirected { target, is_ask }) if attempts < MAX_ATTEMPTS => {
                    match is_ask {
                        true => self.log_migration(slot),
                        false => self.topology.request_refresh(),
                    }
                    let host = parse_redirection(&target, node.host()).ok_or_else(failed)?;
                    node = self.topology.redirect_to(&host).ok_or_else(failed)?;
                    is_asking = is_ask;
                }
                Err(ScriptError::Disconnected(_) | ScriptError::TimedOut) => return Err(failed()),
                Err(error) => {
                    node.report_refusal(slot, error.to_string());
                    return Err(match error {
                        ScriptError::OutOfMemory => CallError::Failed(out_of_memory()),
                        _ => failed(),
                    });
                }
            }
            if attempts >= PROMPT_ATTEMPTS {
                tokio::time::sleep(BACKOFF).await;
            }
        }
    }

    /// Sends the call once, and tells the node if its connection failed. Returns `None` if the node
    /// is down.
    async fn send(
        &self,
        node: &Node,
        slot: u16,
        call: &ScriptCall<'_>,
        latest_second: u64,
        is_asking: bool,
    ) -> Option<Result<Vec<u8>, ScriptError>> {
        let _room = node.admit_call().await;
        let connection = node.connection().await?;
        let command = |source| {
            let live_servers = self.live_servers.load();
            let caller = Caller {
                server: self.server,
                changes_channel: &self.changes_channel,
                live_servers: &live_servers,
                max_leases: self.max_leases,
                latest_second,
            };
            call.command(source, caller)
        };
        let reply = script::run(&connection, command, is_asking).await;
        match &reply {
            Err(ScriptError::TimedOut) => node.report_timeout(slot, &connection),
            Err(it @ ScriptError::Disconnected(_)) => node.report_disconnect(slot, it.to_string()),
            _ => {}
        }
        Some(reply)
    }

    fn note_hidden_shards(&self, host: &Host) {
        if !self.is_cluster() && !self.has_hidden_shards.swap(true, Relaxed) {
            tracing::info!(
                redis = %host,
                "Redis answered CROSSSLOT, so it is sharded: calls are now split by hash slot"
            );
        }
    }

    fn log_migration(&self, slot: u16) {
        let mut logged_at = self.migration_logged_at.lock();
        if logged_at.is_none_or(|it| it.elapsed() >= MIGRATION_LOG_INTERVAL) {
            *logged_at = Some(Instant::now());
            tracing::warn!(
                slot,
                "a hash slot is migrating: until that ends, its calls take more round trips, \
                 and those on several keys may be decided key by key"
            );
        }
    }
}

/// Parses the `HOST:PORT` of a redirection. An empty host means the host that sent the redirection.
fn parse_redirection(target: &str, from: &Host) -> Option<Host> {
    let (name, port) = target.rsplit_once(':')?;
    Some(Host {
        name: if name.is_empty() { &from.name } else { name }.into(),
        port: port.parse().ok()?,
    })
}
