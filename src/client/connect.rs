//! Connects to a server: parses its address, and sets up the token, TLS and HTTP/2.

use std::{fmt, sync::Arc, time::Duration};

use http::Uri;
use tonic::{
    Status,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower::service_fn;

use super::{
    Error,
    batcher::Batcher,
    connection::{Authorized, Connection},
    connector,
    error::root_cause,
    lease::Leases,
};
use crate::{
    proto::paceline_client::PacelineClient,
    wire::{quoted::Quoted, sizes::MAX_HTTP2_WINDOW_BYTES},
};

const DEFAULT_PORT: u16 = 50051;
/// This is long enough for a connection to succeed after two lost SYN packets.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// While a call is open, an unresponsive server is detected within the ping interval plus the ping
/// timeout.
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(10);
/// This carries about 30 MB/s at a round trip of 50 ms. It is also the most that a stream that is not
/// being read can hold.
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// The server makes a system call for each frame, and the default of 16 KiB splits most batches.
const MAX_FRAME_BYTES: u32 = 256 << 10;

/// A connection to a server, which reconnects when it breaks. Clones are cheap and share the
/// connection.
#[derive(Debug, Clone)]
pub struct Client {
    pub(super) connection: Arc<Connection>,
    pub(super) batcher: Arc<Batcher>,
    pub(super) leases: Arc<Leases>,
}

impl Client {
    /// Connects to `HOST`, `HOST:PORT`, `http://HOST:PORT` or `https://HOST:PORT`.
    pub async fn connect(address: impl Into<String>) -> Result<Self, Error> {
        Self::builder(address).connect().await
    }

    /// Returns a builder, for a connection that needs a token or TLS settings.
    ///
    /// ```no_run
    /// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
    /// let client = paceline::client::Client::builder("limits.internal:50051")
    ///     .token(std::env::var("PACELINE_TOKEN")?)
    ///     .tls_ca(std::fs::read("ca.pem")?)
    ///     .connect()
    ///     .await?;
    /// # Ok(()) }
    /// ```
    pub fn builder(address: impl Into<String>) -> ClientBuilder {
        ClientBuilder {
            address: address.into(),
            token: String::new(),
            ca: None,
            identity: None,
            server_name: None,
        }
    }

    /// Wraps an existing channel, such as that of an embedded server.
    ///
    /// If you build the channel yourself, enable HTTP/2 keepalive pings, and make its connection
    /// window much larger than its stream window. Otherwise a [`Map`](super::Map) that is read
    /// slowly can break the connection.
    pub fn from_channel(channel: Channel) -> Self {
        Self::new(Connection::new(channel, None))
    }

    fn new(connection: Connection) -> Self {
        let connection = Arc::new(connection);
        let leases = Arc::new(Leases::new(&connection));
        Self {
            batcher: Arc::new(Batcher::new(connection.clone(), leases.clone())),
            connection,
            leases,
        }
    }

    /// Returns a client on the same connection with another bearer token, or with none if `token`
    /// is empty.
    pub fn with_token(self, token: &str) -> Result<Self, Error> {
        // A request has one token, so the new client shares no batches or renewals with this one.
        self.connection.with_token(token).map(Self::new)
    }

    pub(crate) fn channel(&self) -> Authorized {
        self.connection.channel()
    }

    /// Converts the status of a failed call on [`Client::channel`] to an error.
    pub(crate) fn error(&self, status: Status) -> Error {
        self.connection.error(status)
    }

    pub(super) fn stub(&self) -> PacelineClient<Authorized> {
        self.connection.stub()
    }

    /// Checks that the server responds, because a frozen server still accepts connections. Any
    /// response counts, even an error. It is public for the Python package, which connects lazily.
    #[doc(hidden)]
    pub async fn probe(&self) -> Result<(), Error> {
        let mut health = HealthClient::new(self.channel());
        let check = health.check(HealthCheckRequest::default());
        let status = match tokio::time::timeout(CONNECT_TIMEOUT, check).await {
            Ok(Ok(_)) => return Ok(()),
            Ok(Err(status)) => status,
            Err(_) => Status::unavailable(format!("no answer in {CONNECT_TIMEOUT:?}")),
        };
        match self.error(status) {
            error @ Error::Unavailable { reason: None, .. } => Err(error),
            _ => Ok(()),
        }
    }
}

/// The settings of a [`Client`]. Any TLS setting turns TLS on, as an `https://` address does.
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    address: String,
    token: String,
    ca: Option<Certificate>,
    identity: Option<Identity>,
    server_name: Option<String>,
}

impl ClientBuilder {
    /// Sets the bearer token to send with every call.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = token.into();
        self
    }

    /// Trusts these PEM certificates instead of the system's.
    pub fn tls_ca(mut self, pem: impl AsRef<[u8]>) -> Self {
        self.ca = Some(Certificate::from_pem(pem));
        self
    }

    /// Sets the client's PEM certificate and key, for mutual TLS.
    pub fn tls_identity(mut self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        self.identity = Some(Identity::from_pem(certificate, key));
        self
    }

    /// Sets the name to expect in the server's certificate. The default is the address's host.
    pub fn tls_server_name(mut self, name: impl Into<String>) -> Self {
        self.server_name = Some(name.into());
        self
    }

    /// Connects, and fails unless the server answers within 5 s.
    pub async fn connect(self) -> Result<Client, Error> {
        let client = self.connect_lazy()?;
        client.probe().await?;
        Ok(client)
    }

    /// Returns a client that connects on its first call, so the server need not be running yet.
    ///
    /// # Panics
    /// Panics if it is called outside a tokio runtime.
    pub fn connect_lazy(self) -> Result<Client, Error> {
        let wants_tls = self.ca.is_some() || self.identity.is_some() || self.server_name.is_some();
        let uri = parse_address(&self.address, wants_tls)?;
        let mut endpoint = Endpoint::from(uri.clone())
            .initial_connection_window_size(MAX_HTTP2_WINDOW_BYTES)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .max_frame_size(MAX_FRAME_BYTES)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT);
        if uri.scheme_str() == Some("https") {
            endpoint = endpoint.tls_config(self.tls()?).map_err(|error| {
                Error::config(format!(
                    "cannot set up TLS ({}): check the CA, the certificate, its key and the server name",
                    root_cause(&error)
                ))
            })?;
        }
        let address = uri.to_string().trim_end_matches('/').into();
        let connector = service_fn(|uri| connector::connect(uri, CONNECT_TIMEOUT));
        let channel = endpoint.connect_with_connector_lazy(connector);
        let connection = Connection::new(channel, Some(address));
        connection.with_token(&self.token).map(Client::new)
    }

    fn tls(&self) -> Result<ClientTlsConfig, Error> {
        let mut tls = ClientTlsConfig::new().timeout(CONNECT_TIMEOUT);
        tls = match &self.ca {
            None => tls.with_native_roots(),
            // Without this check, tonic would trust no certificate and report the server's as
            // invalid.
            Some(ca) if !String::from_utf8_lossy(ca.as_ref()).contains("BEGIN CERTIFICATE") => {
                return Err(Error::config(
                    "the CA has no certificate: pass one in PEM format",
                ));
            }
            Some(ca) => tls.ca_certificate(ca.clone()),
        };
        if let Some(identity) = &self.identity {
            tls = tls.identity(identity.clone());
        }
        if let Some(name) = &self.server_name {
            tls = tls.domain_name(name);
        }
        Ok(tls)
    }
}

/// Omits the token and the private key.
impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder")
            .field("address", &self.address)
            .finish_non_exhaustive()
    }
}

fn parse_address(address: &str, wants_tls: bool) -> Result<Uri, Error> {
    if address.contains('@') {
        return Err(Error::config(
            "the server's address has a user name in it: pass the token with --token or ClientBuilder::token, not in the address",
        ));
    }
    let malformed = || {
        Error::config(format!(
            "{} is not a server's address: write one like 127.0.0.1:50051 or https://HOST:PORT",
            Quoted(address)
        ))
    };
    let lower = address.trim().to_lowercase();
    let (scheme, rest, default_port) = match lower.split_once("://") {
        None if wants_tls => ("https", &*lower, DEFAULT_PORT),
        None => ("http", &*lower, DEFAULT_PORT),
        Some(("https", rest)) => ("https", rest, 443),
        Some(("http", rest)) if !wants_tls => ("http", rest, 80),
        Some(("http", _)) => {
            return Err(Error::config(
                "the address says http://, but TLS is set up: write https://, or drop the TLS settings",
            ));
        }
        Some(_) => return Err(malformed()),
    };
    let authority: http::uri::Authority = rest
        .trim_end_matches('/')
        .parse()
        .map_err(|_| malformed())?;
    let host = authority.host();
    let port = match authority.port_u16() {
        _ if host.is_empty() => return Err(malformed()),
        Some(port) => port,
        None if authority == host => default_port,
        None => return Err(malformed()),
    };
    format!("{scheme}://{host}:{port}")
        .parse()
        .map_err(|_| malformed())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_leave_out_its_scheme_and_port() {
        for (address, wants_tls, uri) in [
            ("127.0.0.1:7", false, "http://127.0.0.1:7/"),
            (" LocalHost ", false, "http://localhost:50051/"),
            ("[::1]:7", true, "https://[::1]:7/"),
            ("http://localhost:7/", false, "http://localhost:7/"),
            ("https://localhost", false, "https://localhost:443/"),
        ] {
            assert_eq!(parse_address(address, wants_tls).unwrap(), uri);
        }
        for address in ["", ":7", "a:b", "a:70000", "a/b", "ftp://a", "::1", "u:p@a"] {
            assert!(parse_address(address, false).is_err(), "{address}");
        }
        assert!(parse_address("http://localhost", true).is_err());
    }

    #[tokio::test]
    async fn the_token_is_never_shown() {
        let builder = Client::builder("127.0.0.1:1").token("s3cret\n");
        let client = builder.clone().connect_lazy().unwrap();
        assert!(!format!("{builder:?} {client:?}").contains("s3cret"));
    }
}
