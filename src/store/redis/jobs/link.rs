//! Runs the jobs' script, on a connection of its own, so that large writes delay no decision there.

use std::{
    sync::{
        Arc, LazyLock,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use redis::{Cmd, FromRedisValue, RedisError, Script, ToRedisArgs, aio::MultiplexedConnection};
use tokio::{sync::Mutex, time::Instant};

use crate::{
    fault::{Fault, Reason},
    store::{
        jobs::{FORMAT_VERSION, JobKey},
        redis::{
            address::Host,
            faults::{out_of_memory, unavailable},
            hash_slot::slot_of,
            script::{ScriptError, classify},
            topology::Topology,
        },
    },
};

const SOURCE: &str = include_str!("jobs.lua");
/// The keys that all jobs share, in the order in which the script takes them.
const SHARED_KEYS: [&str; 8] = [
    "totals", "jobs", "listing", "idle", "queued", "running", "changed", "servers",
];
/// This leaves time to send 16 MiB and to sync it, and for another try within a lease.
const REPLY_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Link {
    topology: Arc<Topology>,
    server: u64,
    lease: Duration,
    connection: Mutex<Option<OpenConnection>>,
    epoch: Instant,
    /// What Redis's clock showed at `epoch`, in microseconds, as estimated from its replies.
    clock_offset: AtomicI64,
}

#[derive(Clone)]
struct OpenConnection {
    host: Host,
    commands: MultiplexedConnection,
    opened: Instant,
}

impl Link {
    pub fn new(topology: Arc<Topology>, server: u64, lease: Duration) -> Self {
        let time_of_day = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            topology,
            server,
            lease,
            connection: Mutex::default(),
            epoch: Instant::now(),
            clock_offset: AtomicI64::new(time_of_day.as_micros() as i64),
        }
    }

    /// Returns the time on Redis's clock.
    pub fn now(&self) -> Duration {
        let micros = self.clock_offset.load(Relaxed) + self.epoch.elapsed().as_micros() as i64;
        Duration::from_micros(micros.max(0) as u64)
    }

    /// Runs one of the script's operations. `job` is the job whose blocks it uses, if any.
    pub async fn call<T: FromRedisValue>(
        &self,
        operation: &str,
        job: Option<&JobKey>,
        arguments: impl ToRedisArgs,
    ) -> Result<T, Fault> {
        static HASH: LazyLock<String> = LazyLock::new(|| Script::new(SOURCE).get_hash().into());
        let names = self.topology.names();
        let own = |job: &JobKey| ["blocks", "items"].map(|it| format!("{it}:{}", job.number));
        let shared = SHARED_KEYS.into_iter().map(|name| names.jobs_key(name));
        let own = job.into_iter().flat_map(own).map(|it| names.jobs_key(&it));
        let keys: Vec<_> = shared.chain(own).collect();
        let command = |name: &str, script: &str| {
            let mut command = Cmd::new();
            command.arg(name).arg(script).arg(keys.len()).arg(&keys);
            let lease = self.lease.as_millis() as u64;
            command.arg((operation, FORMAT_VERSION, self.server, lease));
            command.arg(&arguments);
            command
        };

        let mut connection = self.connect(slot_of(&keys[0])).await?;
        let (commands, sent) = (&mut connection.commands, self.epoch.elapsed());
        let reply = match command("EVALSHA", &HASH).query_async(commands).await {
            Err(error) if error.code() == Some("NOSCRIPT") => {
                command("EVAL", SOURCE).query_async(commands).await
            }
            reply => reply,
        };
        match reply {
            Ok::<(i64, T), _>((micros, value)) => {
                self.correct_clock(micros, sent);
                Ok(value)
            }
            Err(error) => Err(self.fail(error, &connection).await),
        }
    }

    /// Redis read its clock at some time between a call and its reply. The offset moves only as far
    /// as that requires, since a late reply would otherwise set the clock back by its delay.
    fn correct_clock(&self, redis_micros: i64, sent: Duration) {
        let offset_at = |time: Duration| redis_micros - time.as_micros() as i64;
        (self.clock_offset).fetch_max(offset_at(self.epoch.elapsed()), Relaxed);
        self.clock_offset.fetch_min(offset_at(sent), Relaxed);
    }

    async fn connect(&self, slot: u16) -> Result<OpenConnection, Fault> {
        let node = self.topology.owner(slot).filter(|node| node.is_usable());
        let host = node.ok_or_else(unavailable)?.host().clone();
        let mut current = self.connection.lock().await;
        if let Some(open) = current.as_ref().filter(|open| open.host == host) {
            return Ok(open.clone());
        }
        let connector = self.topology.address().node(&host);
        let connector = connector.map_err(|_| unavailable())?;
        let commands = connector.unmonitored(REPLY_TIMEOUT).await;
        let open = OpenConnection {
            commands: commands.map_err(|_| unavailable())?,
            opened: Instant::now(),
            host,
        };
        Ok(current.insert(open).clone())
    }

    async fn fail(&self, error: RedisError, connection: &OpenConnection) -> Fault {
        if error.code() == Some("NEWERVERSION") {
            let message = format!(
                "the stored jobs in Redis have format version {}, and this paceline reads only up \
                 to version {FORMAT_VERSION}: upgrade it",
                error.detail().unwrap_or_default()
            );
            return Fault::new(Reason::StoreUnavailable, message);
        }
        self.topology.request_refresh();
        let error = classify(error);
        // After a refusal such as READONLY, the same address may lead to a new primary.
        if let ScriptError::TimedOut | ScriptError::Disconnected(_) | ScriptError::Refused(_) =
            error
        {
            let mut current = self.connection.lock().await;
            current.take_if(|current| current.opened == connection.opened);
        }
        match error {
            ScriptError::OutOfMemory => out_of_memory(),
            ScriptError::TimedOut | ScriptError::Disconnected(_) => unavailable(),
            ScriptError::Redirected { .. } | ScriptError::TryAgain => Fault::new(
                Reason::StoreUnavailable,
                "the stored jobs are moving to another node of Redis: try again shortly",
            ),
            error => Fault::new(
                Reason::StoreUnavailable,
                format!("Redis refuses to keep stored jobs: {error}"),
            ),
        }
    }
}
