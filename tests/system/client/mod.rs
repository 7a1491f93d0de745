//! The Rust client, against an embedded server and the real binary.

mod batching;
mod examples;
mod leases;
mod limiter;
mod map;
mod proxy;
mod resending;
mod restarts;
mod stored;
mod stored_outages;
mod worker;

use std::{net::SocketAddr, path::Path, process::Command, sync::Once, time::Duration};

use paceline::{
    client::{Claim, Client},
    server::{Options, Server},
};
use tokio::net::TcpSocket;

use crate::support::WAIT_TIMEOUT;

/// Starts an embedded server with the demo worker. The server runs until it is dropped.
pub async fn embedded() -> (Server, Client) {
    let mut options = Options::default();
    options.demo = true;
    let server = Server::start(options).await.unwrap();
    let client = Client::from_channel(server.channel());
    (server, client)
}

/// Returns the whole tokens or free slots that the claim's key has.
pub async fn remaining(client: &Client, claim: Claim) -> u64 {
    let read = client.try_consume(claim.tokens(0)).await.unwrap();
    read.buckets[0].remaining as u64
}

/// Returns an address that refuses connections. The port is reserved until the socket is dropped.
pub fn closed_port() -> (TcpSocket, String) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

/// Returns a command that runs one of the programs in examples/rust.
pub fn example(name: &str) -> Command {
    let path = Path::new(env!("CARGO_BIN_EXE_paceline"))
        .with_file_name("examples")
        .join(name);
    static BUILD: Once = Once::new();
    BUILD.call_once(|| {
        if !path.exists() {
            build_examples();
        }
    });
    assert!(
        path.exists(),
        "there is no {path:?}: run `cargo test` with no `--test`, which builds it"
    );
    let mut command = Command::new(path);
    command
        .env_remove("PACELINE_SERVER")
        .env_remove("PACELINE_TOKEN");
    command
}

/// Builds the examples, which `cargo test --test system` does not do.
fn build_examples() {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--examples", "--locked"]);
    cargo.args((!cfg!(debug_assertions)).then_some("--release"));
    // Cargo sets these variables for a test. Passing them on would rerun every build script that
    // watches them.
    for (name, _) in std::env::vars_os() {
        let is_set_by_cargo = |start| name.to_string_lossy().starts_with(start);
        if ["CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR"]
            .into_iter()
            .any(is_set_by_cargo)
        {
            cargo.env_remove(name);
        }
    }
    let output = cargo.output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

async fn with_timeout<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(WAIT_TIMEOUT, future)
        .await
        .expect("the test timed out")
}

const HOUR: Duration = Duration::from_secs(3600);
