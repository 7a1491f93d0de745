//! The flags that every client command uses to connect to a server.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::exit::Failure;
use crate::client::{Client, ClientBuilder};

// Flatten this struct last, because its help heading also applies to any flags after it.
#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct ConnectionFlags {
    /// The server's address: HOST:PORT, or https://HOST:PORT for TLS [default: 127.0.0.1:50051]
    #[arg(long, env = "PACELINE_SERVER", value_name = "ADDR")]
    server: Option<String>,
    /// The bearer token. Prefer the environment variable, because other users can see flags
    #[arg(long, env = "PACELINE_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Use TLS, and trust these PEM certificates instead of the system's
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// The client's PEM certificate, for mutual TLS
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM private key for --tls-cert
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The name to expect in the server's certificate, if it differs from the host in --server
    #[arg(long, value_name = "NAME")]
    tls_server_name: Option<String>,
}

impl ConnectionFlags {
    pub fn address(&self) -> &str {
        self.server.as_deref().unwrap_or("127.0.0.1:50051")
    }

    /// Returns whether the user gave an address. An empty variable does not count.
    pub fn names_a_server(&self) -> bool {
        self.server
            .as_ref()
            .is_some_and(|server| !server.is_empty())
    }

    /// Opens a new connection, and waits until the server responds. To use a generated gRPC client,
    /// build it on [`Client::channel`] and convert its statuses with [`Client::error`].
    pub async fn connect(&self) -> Result<Client, Failure> {
        Ok(self.builder()?.connect().await?)
    }

    pub fn builder(&self) -> Result<ClientBuilder, Failure> {
        let mut builder = Client::builder(self.address());
        if let Some(token) = &self.token {
            builder = builder.token(token);
        }
        if let Some(ca) = &self.tls_ca {
            builder = builder.tls_ca(read_pem("--tls-ca", ca)?);
        }
        if let (Some(cert), Some(key)) = (&self.tls_cert, &self.tls_key) {
            builder =
                builder.tls_identity(read_pem("--tls-cert", cert)?, read_pem("--tls-key", key)?);
        }
        if let Some(name) = &self.tls_server_name {
            builder = builder.tls_server_name(name);
        }
        Ok(builder)
    }
}

fn read_pem(flag: &str, path: &Path) -> Result<Vec<u8>, Failure> {
    fs::read(path).map_err(|error| {
        Failure::usage(format!(
            "cannot read {path:?} ({error}): pass a PEM file to {flag}"
        ))
    })
}
