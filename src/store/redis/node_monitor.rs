//! Keeps one node connected, and checks twice a second that it can run the script and write.
//!
//! Each node has its own monitor, so a node that is slow to answer delays no other.

use std::{convert::Infallible, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use redis::{RedisResult, Value};
use tokio::time::sleep;

use super::{
    address::{Address, Layout},
    connection::{Connection, REPLY_TIMEOUT},
    hash_slot::{SlotOwners, find_tag},
    names::{Names, RedisKey},
    node::Node,
    script::{self, ScriptError},
    script_call::{Caller, ScriptCall},
    script_reply::time_of,
};
use crate::limit::LatestTime;

const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// Checks are at least this far apart, however often calls fail or the connection closes.
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// A probe that is redirected or refused tries another slot, up to this many in all. If they are all
/// redirected, the node is giving up its slots.
const MAX_PROBED_SLOTS: usize = 8;

pub struct NodeMonitor<'a> {
    node: Arc<Node>,
    address: &'a Address,
    names: &'a Names,
    owners: &'a ArcSwap<SlotOwners>,
    latest_time: &'a LatestTime,
    /// The hash tag of the last probe's key, which is kept for as long as its slot will do.
    probe_tag: u32,
}

enum Verdict {
    Healthy,
    /// The node is unhealthy, but is still sent calls, because some work: reads if it is out of
    /// memory, or the calls on the other shards behind its endpoint.
    Degraded(String),
    Unusable(String),
}

impl<'a> NodeMonitor<'a> {
    pub fn new(
        node: Arc<Node>,
        address: &'a Address,
        names: &'a Names,
        owners: &'a ArcSwap<SlotOwners>,
        latest_time: &'a LatestTime,
    ) -> Self {
        Self {
            node,
            address,
            names,
            owners,
            latest_time,
            probe_tag: 0,
        }
    }

    pub async fn run(mut self) -> Infallible {
        let (mut backoff, mut has_checked_policy) = (MIN_CHECK_INTERVAL, false);
        loop {
            let (connection, failure) = match self.connect_and_check().await {
                Ok((connection, Verdict::Healthy)) => (Some(connection), None),
                Ok((connection, Verdict::Degraded(cause))) => (Some(connection), Some(cause)),
                // The next check connects anew, because the host's name may then lead elsewhere.
                Ok((_, Verdict::Unusable(cause))) => (None, Some(cause)),
                Err(error) => (None, Some(error.to_string())),
            };
            self.node.report_check(connection.clone(), failure);
            let Some(connection) = connection else {
                sleep(backoff).await;
                backoff = CHECK_INTERVAL.min(backoff * 2);
                continue;
            };
            backoff = MIN_CHECK_INTERVAL;
            if !std::mem::replace(&mut has_checked_policy, true) {
                self.warn_if_evicting(&connection).await;
            }
            sleep(MIN_CHECK_INTERVAL).await;
            tokio::select! {
                () = sleep(CHECK_INTERVAL - MIN_CHECK_INTERVAL) => {}
                () = self.node.check_requested() => {}
                () = connection.closed() => {}
            }
        }
    }

    async fn connect_and_check(&mut self) -> RedisResult<(Arc<Connection>, Verdict)> {
        if let Some(connection) = self.node.open_connection() {
            match self.check(&connection).await {
                // A connection that has just closed says nothing about the node.
                Err(error) if error.code().is_none() && !error.is_timeout() => {}
                verdict => return Ok((connection, verdict?)),
            }
        }
        let connection = self.address.node(self.node.host())?.connect().await?;
        let verdict = self.check(&connection).await?;
        Ok((connection.into(), verdict))
    }

    async fn check(&mut self, connection: &Connection) -> RedisResult<Verdict> {
        match wrong_role(connection, &self.address.layout).await? {
            Some(problem) => Ok(Verdict::Unusable(problem.into())),
            None => self.probe(connection).await,
        }
    }

    /// Makes the real script write and delete a key among the buckets, so that the probe fails for
    /// every reason for which a call would.
    async fn probe(&mut self, connection: &Connection) -> RedisResult<Verdict> {
        // One endpoint may hide several shards, so the probe goes to the one that failed a call.
        let mut failed_slot = self.node.failed_slot();
        let mut refusal = None;
        for _ in 0..MAX_PROBED_SLOTS {
            let Some(key) = self.probe_key(failed_slot.take()) else {
                break;
            };
            let call = ScriptCall::probe(&key);
            let command = |source| call.command(source, Caller::default());
            return Ok(match script::run(connection, command, false).await {
                Ok(reply) => {
                    if let Some(time) = time_of(&reply) {
                        self.latest_time.observe(time);
                    }
                    refusal.map_or(Verdict::Healthy, Verdict::Degraded)
                }
                Err(ScriptError::Refused(cause)) => {
                    refusal.get_or_insert(cause);
                    self.probe_tag += 1;
                    continue;
                }
                Err(ScriptError::Redirected { .. } | ScriptError::TryAgain) => {
                    self.probe_tag += 1;
                    continue;
                }
                Err(ScriptError::Disconnected(error)) => return Err(error),
                Err(ScriptError::TimedOut) => Verdict::Unusable(format!(
                    "it answers PING, but no script within {REPLY_TIMEOUT:?}: \
                     its writes may be paused, as by CLIENT PAUSE or a failover"
                )),
                Err(error @ ScriptError::OutOfMemory) => Verdict::Degraded(error.to_string()),
                Err(error) => Verdict::Unusable(error.to_string()),
            });
        }
        Ok(refusal.map_or(Verdict::Healthy, Verdict::Unusable))
    }

    /// Returns `None` for a node that owns no slot, as one does that is importing its first.
    fn probe_key(&mut self, preferred_slot: Option<u16>) -> Option<RedisKey> {
        let (owners, host) = (self.owners.load(), self.node.host());
        if !owners.is_primary(host) {
            return None;
        }
        let is_owned = |slot| owners.owner(slot) == Some(host);
        let preferred_slot = preferred_slot.filter(|&slot| is_owned(slot));
        let is_wanted = |slot| preferred_slot.map_or_else(|| is_owned(slot), |it| it == slot);
        self.probe_tag = find_tag(self.probe_tag, is_wanted)?;
        Some(self.names.probe_key(self.probe_tag))
    }

    /// Logs a warning unless the eviction policy is `noeviction`. Every bucket has an expiry, so any
    /// other policy can evict it, and an evicted bucket starts again full.
    async fn warn_if_evicting(&self, connection: &Connection) {
        let Ok(info) = connection.query::<String>(&["INFO", "memory"]).await else {
            return;
        };
        let field = |name| info.lines().find_map(|line| line.strip_prefix(name));
        if let Some(policy) = field("maxmemory_policy:").filter(|&name| name != "noeviction") {
            tracing::warn!(
                redis = %self.node.host(),
                policy,
                maxmemory = field("maxmemory:"),
                "at its memory limit Redis would evict live buckets, which fills them, or stored jobs: \
                 set its maxmemory-policy to noeviction"
            );
        }
    }
}

/// Returns what is wrong, unless the server is a primary of the kind that the URL names.
pub async fn wrong_role(
    connection: &Connection,
    layout: &Layout,
) -> RedisResult<Option<&'static str>> {
    connection.query::<()>(&["PING"]).await?;
    let hello: Vec<Value> = match connection.query(&["HELLO", "2"]).await {
        Err(error) if error.is_io_error() => return Err(error),
        // A proxy may not support HELLO. The checks of its mode and role are then skipped.
        reply => reply.unwrap_or_default(),
    };
    let reports = |field: &str, value: &str| {
        let pair = [field, value].map(|text| Value::BulkString(text.into()));
        hello.chunks(2).any(|chunk| chunk == pair)
    };
    Ok(if reports("mode", "sentinel") {
        Some("it is a sentinel: use redis+sentinel://HOST:PORT/NAME")
    } else if reports("mode", "cluster") && *layout != Layout::Cluster {
        Some("it is part of a cluster: use redis+cluster://")
    } else if reports("role", "replica") {
        Some("it is a read-only replica: wait for the failover to end, or name the primary")
    } else {
        None
    })
}
