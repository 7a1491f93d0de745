//! `paceline serve`.

mod job_store_flags;
mod resource_flags;
mod signal_handler;
mod store_flags;

use std::{io, num::NonZeroUsize, path::PathBuf, process::ExitCode, time::Duration};

use job_store_flags::JobStoreFlags;
use resource_flags::ResourceFlags;
use signal_handler::SignalHandler;
use store_flags::StoreFlags;
use tokio::net::{TcpListener, TcpSocket};

use super::{
    logging::{LogFormat, start_logging},
    runtime::cores,
};
use crate::{
    bucket::parse_duration,
    server::{Config, Options, Server},
};

/// The listen backlog, sized for many clients reconnecting at once. The kernel may lower it.
const BACKLOG: u32 = 4096;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  paceline serve --demo
  paceline serve --job-store jobs.db
  paceline serve --config paceline.toml --http-listen 127.0.0.1:8080
  paceline serve --config paceline.toml --listen 0.0.0.0:50051 --tls-cert cert.pem --tls-key key.pem

SIGHUP reloads the configuration and certificates. SIGTERM starts a graceful shutdown.
RUST_LOG filters the log, as in RUST_LOG=warn.")]
pub struct Args {
    /// The address for gRPC. Port 0 picks a free port, which is logged in the `listening` line
    #[arg(
        long,
        env = "PACELINE_LISTEN",
        value_name = "ADDR",
        default_value = "127.0.0.1:50051"
    )]
    listen: String,
    /// The address for the status page, /metrics, /healthz and the JSON API [default: off]
    #[arg(long, env = "PACELINE_HTTP_LISTEN", value_name = "ADDR")]
    http_listen: Option<String>,
    /// A TOML file of limits and clients. It is reloaded when it changes
    #[arg(long, env = "PACELINE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Run a built-in worker with the handlers `echo` and `sleep`, for trying things out
    #[arg(long, env = "PACELINE_DEMO", value_parser = clap::builder::BoolishValueParser::new())]
    demo: bool,
    /// How long running attempts may take to finish during shutdown
    #[arg(long, env = "PACELINE_DRAIN_TIMEOUT", value_name = "D", default_value = "20s", value_parser = parse_duration)]
    drain_timeout: Duration,
    /// Save the memory store's balances and pauses in this file, so that they survive restarts
    #[arg(long, env = "PACELINE_STATE_FILE", value_name = "FILE")]
    state_file: Option<PathBuf>,
    /// The number of threads that serve connections [default: one per core]
    #[arg(long, env = "PACELINE_THREADS", value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// The format of the log, which goes to stderr
    #[arg(
        long,
        env = "PACELINE_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    log_format: LogFormat,
    #[command(flatten, next_help_heading = "Access")]
    access: AccessFlags,
    #[command(flatten, next_help_heading = "Store")]
    store: StoreFlags,
    #[command(flatten, next_help_heading = "Stored jobs")]
    job_store: Box<JobStoreFlags>,
    #[command(flatten, next_help_heading = "Bounds")]
    resources: Box<ResourceFlags>,
}

#[derive(clap::Args)]
struct AccessFlags {
    /// The PEM certificate chain, for TLS on both listeners. It is reloaded when it changes
    #[arg(
        long,
        env = "PACELINE_TLS_CERT",
        value_name = "FILE",
        requires = "tls_key"
    )]
    tls_cert: Option<PathBuf>,
    /// The PEM private key for --tls-cert
    #[arg(
        long,
        env = "PACELINE_TLS_KEY",
        value_name = "FILE",
        requires = "tls_cert"
    )]
    tls_key: Option<PathBuf>,
    /// Require each client to present a certificate signed by a CA in this PEM file
    #[arg(
        long,
        env = "PACELINE_TLS_CLIENT_CA",
        value_name = "FILE",
        requires = "tls_cert"
    )]
    tls_client_ca: Option<PathBuf>,
    /// Allow listening on a non-loopback address with no authentication configured
    #[arg(long, env = "PACELINE_ALLOW_ANONYMOUS", value_parser = clap::builder::BoolishValueParser::new())]
    allow_anonymous: bool,
}

pub fn run(args: Args) -> ExitCode {
    start_logging(args.log_format);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let served = runtime.and_then(|runtime| {
        let served = runtime.block_on(serve(args));
        // A file read that hangs must not delay the exit.
        runtime.shutdown_background();
        served
    });
    match served {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error}");
            ExitCode::from(2)
        }
    }
}

async fn serve(args: Args) -> io::Result<()> {
    let signals = SignalHandler::install()?;
    let listener = listen("--listen", &args.listen).await?;
    let http_listener = match &args.http_listen {
        Some(address) => Some(listen("--http-listen", address).await?),
        None => None,
    };
    let mut options = Options {
        config: args.config.map(Config::File),
        tls_cert: args.access.tls_cert,
        tls_key: args.access.tls_key,
        tls_client_ca: args.access.tls_client_ca,
        allow_anonymous: args.access.allow_anonymous,
        demo: args.demo,
        threads: args.threads.map_or_else(cores, usize::from),
        drain_timeout: args.drain_timeout,
        redis: args.store.into_redis(),
        state_file: args.state_file,
        ..Options::default()
    };
    args.resources.apply(&mut options);
    let mut demo_folder = args.job_store.apply(&mut options)?;
    tracing::info!(
        version = env!("CARGO_PKG_VERSION"),
        threads = options.threads,
        max_connections = options.max_connections,
        "starting"
    );
    let mut server = Server::start(options).await?;
    // Open files stay usable once they are removed, and then even a kill leaves nothing behind.
    demo_folder.take_if(|_| cfg!(unix));
    if let Some(listener) = http_listener {
        server.listen_http(listener)?;
    }
    server.listen(listener)?;
    signals.run(server).await
}

async fn listen(flag: &str, address: &str) -> io::Result<TcpListener> {
    bind(address).await.map_err(|error| {
        io::Error::other(format!(
            "cannot listen on {address:?} ({error}): pass a free HOST:PORT to {flag}"
        ))
    })
}

async fn bind(address: &str) -> io::Result<TcpListener> {
    let address = tokio::net::lookup_host(address)
        .await?
        .min()
        .ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
