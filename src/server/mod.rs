//! Runs the service inside your own program.
//!
//! ```
//! use paceline::server::{Options, Server};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let mut server = Server::start(Options::default()).await?;
//! server.listen(tokio::net::TcpListener::bind("127.0.0.1:0").await?)?;
//! # let stop = async {};
//! server.run_until(stop).await?;
//! # Ok(()) }
//! ```

mod access;
mod client_usage;
mod crypto;
mod demo;
mod endpoints;
mod job_store;
mod options;
mod persistence;
mod redis_options;
mod reload;
mod stored_jobs;
#[cfg(test)]
mod tests;
mod transport;
mod validate;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use access::Access;
use endpoints::{Endpoints, Health};
use futures_util::FutureExt;
pub use options::{Config, JobStore, Options};
use persistence::Persistence;
pub use redis_options::{OnStoreError, RedisOptions};
use reload::ConfigLoader;
use stored_jobs::StoredJobs;
use tokio::{net::TcpListener, task::JoinSet, time::timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::transport::Channel;
use transport::{Connections, Listener, Protocol, Threads, Tls};

use crate::{
    config::Sources,
    dispatch::Bounds,
    engine::{Engine, StoreChoice},
    limit::WallClock,
};

/// How long connections get to finish their last calls once the listeners have closed.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
/// How long the connections that remain get to send a last GOAWAY. They wait for nothing but a CPU.
const ABORT_TIMEOUT: Duration = Duration::from_millis(250);
/// How long the job store gets to close. Nothing is lost if it does not.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// A running server. Dropping it stops it at once; [`Server::run_until`] stops it gracefully.
pub struct Server {
    engine: Arc<Engine>,
    access: Arc<Access>,
    health: Health,
    connections: Arc<Connections<Endpoints>>,
    threads: Arc<Threads>,
    /// The open MapJobs and Work streams.
    streams: TaskTracker,
    background: JoinSet<()>,
    drain_timeout: Duration,
    persistence: Option<Persistence>,
    stored_jobs: Option<Arc<StoredJobs>>,
    allow_anonymous: bool,
    controls: Controls,
}

/// The handles through which signal handlers control a server.
#[derive(Clone, Default)]
pub(crate) struct Controls {
    /// Sending on this reloads the configuration and the certificates.
    pub reload: tokio::sync::watch::Sender<()>,
    /// Cancelling this skips the rest of the drain during a shutdown.
    pub skip_drain: CancellationToken,
}

impl Server {
    /// Starts a server that has no listener yet. Its timers run on the current tokio runtime.
    pub async fn start(options: Options) -> io::Result<Self> {
        let bounds = Bounds {
            jobs: options.max_jobs,
            workers: options.max_workers,
            job_bytes: options.max_job_bytes,
            total_bytes: options.max_total_bytes,
        };
        let store = match &options.redis {
            Some(redis) => redis.store_choice(options.max_leases)?,
            None => StoreChoice::Memory {
                max_buckets: options.max_buckets,
                max_leases: options.max_leases,
            },
        };
        let engine = Arc::new(Engine::new(
            store,
            options.max_waiters,
            options.max_pause,
            bounds,
            WallClock::default(),
        ));
        let mut background = JoinSet::new();
        let (access, controls) = (Arc::<Access>::default(), Controls::default());
        if let Some(config) = options.config.clone() {
            let requests = controls.reload.subscribe();
            let watcher = ConfigLoader::start(config, engine.clone(), access.clone(), requests);
            watcher.await?.map(|task| background.spawn(task));
        }
        let mut sources = Sources::default();
        let tls = Tls::load(&options, &mut sources)?.map(Arc::new);
        if let Some(tls) = tls.clone() {
            let (requests, reload) = (controls.reload.subscribe(), move |sources: &mut _| {
                tls.reload(sources)
            });
            background.spawn(reload::reload_on_change(sources, requests, reload));
        }
        let persistence = match &options.state_file {
            Some(path) => Some(Persistence::start(path, engine.clone()).await?),
            None => None,
        };
        let stored_jobs = job_store::open(&options, &engine, &access).await?;
        let running = engine.clone();
        background.spawn(async move { match running.run().await {} });
        engine.store().wait_for_first_connect().await;
        let streams = TaskTracker::new();
        if options.demo {
            let worker = demo::register(&engine).map_err(io::Error::other)?;
            background.spawn(streams.track_future(demo::work(worker)));
        }
        if let Some(jobs) = stored_jobs.clone() {
            background.spawn(async move { match jobs.run().await {} });
        }
        let endpoints = Endpoints::new(
            &engine,
            &access,
            stored_jobs.clone(),
            streams.clone(),
            &options,
        )
        .await;
        let health = endpoints.health().clone();
        background.spawn(health.clone().track_store());
        let connections = Arc::new(Connections::new(endpoints, tls, &options));
        background.spawn(abort_on_failure(engine.clone(), connections.clone()));
        Ok(Self {
            connections,
            threads: Arc::new(Threads::start(options.threads)?),
            drain_timeout: options.drain_timeout,
            engine,
            allow_anonymous: options.allow_anonymous,
            access,
            health,
            controls,
            streams,
            background,
            persistence,
            stored_jobs,
        })
    }

    /// Starts serving gRPC on this listener. It fails for an address other than loopback, unless
    /// clients, a client CA or [`Options::allow_anonymous`] are configured.
    pub fn listen(&mut self, listener: TcpListener) -> io::Result<()> {
        let address = self.accept(listener, Protocol::Grpc)?;
        tracing::info!(%address, "listening");
        Ok(())
    }

    /// Starts serving the status page, `/metrics`, `/healthz` and the JSON API on this listener.
    /// The address is checked as in [`Server::listen`].
    pub fn listen_http(&mut self, listener: TcpListener) -> io::Result<()> {
        let address = self.accept(listener, Protocol::Http)?;
        tracing::info!(%address, "serving HTTP");
        Ok(())
    }

    /// Returns an in-process connection, which uses no socket. Its calls need a token like any
    /// other.
    pub fn channel(&self) -> Channel {
        self.connections.in_process()
    }

    /// Waits for `stop`, then tells clients to reconnect, and lets running attempts finish for up to
    /// the drain timeout.
    ///
    /// After an internal error, the server fails all of its calls, and this returns that error.
    pub async fn run_until(mut self, stop: impl Future<Output = ()>) -> io::Result<()> {
        tokio::select! {
            biased;
            _ = self.engine.failed() => {}
            () = stop => {}
            Some(ended) = self.background.join_next() => ended?,
        }
        tracing::info!("stopping");
        self.connections.drain();
        self.engine.begin_shutdown();
        self.health.update().await;
        self.streams.close();
        self.stored_jobs
            .iter()
            .for_each(|jobs| jobs.begin_shutdown());
        let drained = timeout(self.drain_timeout, async {
            self.streams.wait().await;
            self.stored_jobs_drained().await;
        });
        if self.controls.skip_drain.run_until_cancelled(drained).await != Some(Ok(())) {
            tracing::warn!(
                streams = self.streams.len(),
                "ending the streams that have not drained"
            );
        }
        self.engine.finish_shutdown();
        let flushed = async { tokio::join!(self.connections.close(), self.stored_jobs_drained()) };
        _ = timeout(FLUSH_TIMEOUT, flushed).await;
        // A call that was decided after this would be missing from the state file.
        self.connections.abort();
        _ = timeout(ABORT_TIMEOUT, self.connections.close()).await;
        if let Some(jobs) = &self.stored_jobs {
            _ = timeout(CLOSE_TIMEOUT, jobs.close()).await;
        }
        self.engine.leave_peers().await;
        if let Some(persistence) = self.persistence.take() {
            persistence.finish().await?;
        }
        tracing::info!("stopped");
        self.engine.failed().now_or_never().map_or(Ok(()), Err)
    }

    pub(crate) fn controls(&self) -> Controls {
        self.controls.clone()
    }

    async fn stored_jobs_drained(&self) {
        if let Some(jobs) = &self.stored_jobs {
            jobs.drained().await;
        }
    }

    fn accept(&mut self, socket: TcpListener, protocol: Protocol) -> io::Result<SocketAddr> {
        let address = socket.local_addr()?;
        let tls = self.connections.tls();
        let authenticates =
            self.access.needs_tokens() || tls.is_some_and(|tls| tls.requires_client_cert());
        let is_exposed = !address.ip().to_canonical().is_loopback();
        if is_exposed && !authenticates && !self.allow_anonymous {
            let message = format!(
                "{address} is not a loopback address, and no authentication is configured: \
                 list [[clients]] in the configuration, or pass --tls-client-ca or --allow-anonymous"
            );
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, message));
        }
        if is_exposed && authenticates && tls.is_none() {
            tracing::warn!(%address, "tokens cross the network unencrypted: pass --tls-cert and --tls-key, unless a proxy encrypts them");
        }
        let listener = Listener::new(protocol, self.threads.clone(), self.connections.clone());
        self.background.spawn(listener.accept(socket));
        Ok(address)
    }
}

/// Drops every connection once the engine has failed, whether or not the host awaits `run_until`.
async fn abort_on_failure(engine: Arc<Engine>, connections: Arc<Connections<Endpoints>>) {
    let error = engine.failed().await;
    tracing::error!("{error}");
    connections.abort();
}

impl Drop for Server {
    fn drop(&mut self) {
        self.connections.abort();
    }
}
