//! Opens connections to one Redis server.
//!
//! The redis crate's `Client` is not used, because it cannot verify a certificate against another
//! name than the address, and does not tell when an idle connection has closed.

use std::{io, time::Duration};

use futures_util::future::select_ok;
use redis::{
    AsyncConnectionConfig, FromRedisValue, RedisConnectionInfo, RedisResult,
    aio::{MultiplexedConnection, PubSub},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, lookup_host},
};
use tokio_util::{either::Either, sync::CancellationToken, task::AbortOnDropHandle};

use super::tls::Tls;

/// Redis counts as down if it does not reply within this time, which leaves enough to answer the
/// caller within a second.
pub const REPLY_TIMEOUT: Duration = Duration::from_millis(700);
/// Connecting takes several round trips.
const CONNECT_TIMEOUT: Duration = REPLY_TIMEOUT.saturating_mul(2);

/// Everything that is needed to connect and log in to one server.
pub struct Connector {
    host: String,
    port: u16,
    tls: Option<Tls>,
    login: RedisConnectionInfo,
}

/// A connection on which concurrent commands are pipelined. Dropping it closes the socket.
pub struct Connection {
    commands: MultiplexedConnection,
    closed: CancellationToken,
    _driver: AbortOnDropHandle<()>,
}

impl Connector {
    pub fn new(host: String, port: u16, tls: Option<Tls>, login: RedisConnectionInfo) -> Self {
        Self {
            host,
            port,
            tls,
            login,
        }
    }

    pub async fn connect(&self) -> RedisResult<Connection> {
        let (commands, driver) = self.multiplexed(REPLY_TIMEOUT).await?;
        let closed = CancellationToken::new();
        let close_on_exit = closed.clone().drop_guard();
        let driver = tokio::spawn(async move {
            driver.await;
            drop(close_on_exit);
        });
        Ok(Connection {
            commands,
            closed,
            _driver: AbortOnDropHandle::new(driver),
        })
    }

    /// Opens a connection for publishing or for stored jobs, which closes once all of its clones are dropped.
    pub async fn unmonitored(&self, reply_timeout: Duration) -> RedisResult<MultiplexedConnection> {
        let (connection, driver) = self.multiplexed(reply_timeout).await?;
        tokio::spawn(driver);
        Ok(connection)
    }

    /// Opens a connection for subscriptions. The caller must set a timeout.
    pub async fn subscriber(&self) -> RedisResult<PubSub> {
        PubSub::new(&self.login, self.open_stream().await?).await
    }

    /// Returns a connection, and the future that does its I/O until it is closed or dropped.
    async fn multiplexed(
        &self,
        reply_timeout: Duration,
    ) -> RedisResult<(MultiplexedConnection, impl Future<Output = ()> + use<>)> {
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(reply_timeout));
        let open = async {
            let stream = self.open_stream().await?;
            let (commands, driver) =
                MultiplexedConnection::new_with_config(&self.login, stream, config).await?;
            let driver: futures_util::future::BoxFuture<'static, ()> = Box::pin(driver);
            Ok((commands, driver))
        };
        let opened = tokio::time::timeout(CONNECT_TIMEOUT, open).await;
        opened.map_err(io::Error::from)?
    }

    async fn open_stream(&self) -> io::Result<impl AsyncRead + AsyncWrite + Unpin + use<>> {
        // All of a name's addresses are tried at once, because some of them may never answer.
        let addresses = lookup_host((self.host.as_str(), self.port)).await?;
        let attempts: Vec<_> = addresses.map(TcpStream::connect).map(Box::pin).collect();
        if attempts.is_empty() {
            return Err(io::Error::other("the name has no address"));
        }
        let (tcp, _) = select_ok(attempts).await?;
        tcp.set_nodelay(true)?;
        Ok(match &self.tls {
            Some(tls) => Either::Left(Box::new(tls.handshake(&self.host, tcp).await?)),
            None => Either::Right(tcp),
        })
    }
}

impl Connection {
    pub fn commands(&self) -> MultiplexedConnection {
        self.commands.clone()
    }

    pub async fn query<T: FromRedisValue>(&self, args: &[&str]) -> RedisResult<T> {
        let mut command = redis::Cmd::new();
        command.arg(args).query_async(&mut self.commands()).await
    }

    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    pub async fn closed(&self) {
        self.closed.cancelled().await;
    }
}
