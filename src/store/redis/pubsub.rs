//! Carries messages between servers over Redis pub/sub. Redis does not store the messages, and any
//! of them may be lost.

use std::time::Duration;

use futures_util::{
    FutureExt, StreamExt, TryStreamExt,
    future::{BoxFuture, try_join},
    stream::FuturesOrdered,
};
use redis::{
    Pipeline, RedisError, RedisResult,
    aio::{MultiplexedConnection, PubSubStream},
};

use super::{address::Host, connection::Connector, redis_store::RedisStore};
use crate::store::Key;

/// This allows for the several round trips of connecting, logging in and subscribing.
const OPEN_TIMEOUT: Duration = Duration::from_secs(3);
/// This allows for 4 MiB at just over 1 Mbit/s. Missing heartbeats reveal an outage much sooner.
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(30);
/// A connection has at most this many batches that Redis has not confirmed. A few keep a distant link
/// busy, and frames that have to wait for one make a larger batch, which is cheaper.
const MAX_BATCHES_IN_FLIGHT: usize = 4;
/// `receive` returns at most this many messages from each connection, so that a flood cannot delay
/// the replies to them.
const MAX_RECEIVED_AT_ONCE: usize = 1024;

pub enum Received {
    /// Another server changed a bucket on which some server has a remote reservation.
    BucketChanged(Key),
    /// An encoded frame of peer messages.
    Frame(Vec<u8>),
}

/// Publishes and subscribes on connections of its own, so that payloads never delay decisions.
pub struct PubSub<'a> {
    store: &'a RedisStore,
    host: Host,
    /// These carry what is for all servers: heartbeats, and changes to buckets. All of it is small,
    /// and it never waits behind a payload in either direction.
    shared: Connections,
    /// These carry the frames for one server, which hold the payloads.
    direct: Connections,
}

impl<'a> PubSub<'a> {
    /// Connects and subscribes. If there are several nodes, consecutive values of `attempt` pick
    /// different ones.
    pub async fn open(store: &'a RedisStore, attempt: usize) -> Result<Self, String> {
        let mut hosts = store.topology().pubsub_hosts();
        let position = (store.server() as usize)
            .wrapping_add(attempt)
            .checked_rem(hosts.len());
        let host = hosts.swap_remove(position.ok_or("the store is down")?);
        let names = store.names();
        let open = async {
            let connector = store.topology().address().node(&host)?;
            let shared_channels = [names.changes_channel(), names.broadcast_channel()];
            let own_channel = names.server_channel(store.server());
            try_join(
                Connections::open(&connector, &shared_channels),
                Connections::open(&connector, &[&own_channel]),
            )
            .await
        };
        let opened = tokio::time::timeout(OPEN_TIMEOUT, open).await;
        let (shared, direct) = opened
            .map_err(|_| format!("{host}: timed out"))?
            .map_err(|error| format!("{host}: {error}"))?;
        Ok(Self {
            store,
            host,
            shared,
            direct,
        })
    }

    /// Returns whether the connected node is still a primary.
    pub fn is_current(&self) -> bool {
        self.store.topology().pubsub_hosts().contains(&self.host)
    }

    pub fn can_broadcast(&self) -> bool {
        self.shared.has_room()
    }

    /// Queues a small frame for all servers, including this one. [`Self::receive`] publishes it.
    pub fn broadcast(&mut self, frame: Vec<u8>) {
        self.shared.publish(self.to_all_servers(frame));
    }

    pub fn can_send(&self) -> bool {
        self.direct.has_room()
    }

    /// Queues each frame for the server with the given id. [`Self::receive`] publishes them.
    pub fn send(&mut self, frames: Vec<(u64, Vec<u8>)>) {
        if frames.is_empty() {
            return;
        }
        let mut batch = redis::pipe();
        for (server, frame) in frames {
            let channel = self.store.names().server_channel(server);
            batch.publish(channel, frame).ignore();
        }
        self.direct.publish(batch);
    }

    /// Publishes a frame to all servers, after every frame that was queued before it.
    pub async fn close_with(mut self, frame: Vec<u8>) -> Result<(), String> {
        let last = self.to_all_servers(frame);
        let closed = async {
            self.shared.flush().await?;
            self.direct.publish(last);
            self.direct.flush().await
        };
        (closed.await).map_err(|error| format!("{}: {error}", self.host))
    }

    /// Publishes the queued frames while it waits for a message, and returns that with any others
    /// that have arrived. It also returns when there is room to publish again. This is cancel safe.
    pub async fn receive(&mut self) -> Result<Vec<Received>, String> {
        let messages = tokio::select! {
            messages = self.shared.receive() => messages,
            messages = self.direct.receive() => messages,
        };
        let messages = messages.map_err(|error| format!("{}: {error}", self.host))?;
        Ok(messages.iter().filter_map(|it| self.decode(it)).collect())
    }

    fn to_all_servers(&self, frame: Vec<u8>) -> Pipeline {
        let (mut batch, channel) = (redis::pipe(), self.store.names().broadcast_channel());
        batch.publish(channel, frame).ignore();
        batch
    }

    fn decode(&self, message: &redis::Msg) -> Option<Received> {
        let (names, bytes) = (self.store.names(), message.get_payload_bytes());
        if message.get_channel_name() != names.changes_channel() {
            return Some(Received::Frame(bytes.into()));
        }
        let (server, key) = bytes.split_first_chunk()?;
        let is_own = u64::from_le_bytes(*server) == self.store.server();
        (names.bucket_key(key).filter(|_| !is_own)).map(Received::BucketChanged)
    }
}

/// A connection that publishes, and one that is subscribed.
struct Connections {
    publisher: MultiplexedConnection,
    /// The batches that Redis has not confirmed. Each is written when it is first polled.
    batches: FuturesOrdered<BoxFuture<'static, RedisResult<()>>>,
    subscriber: PubSubStream,
}

impl Connections {
    async fn open(connector: &Connector, channels: &[&str]) -> RedisResult<Self> {
        let subscribe = async {
            let mut subscriber = connector.subscriber().await?;
            for channel in channels {
                subscriber.subscribe(channel).await?;
            }
            Ok(subscriber.into_on_message())
        };
        let (publisher, subscriber) =
            try_join(connector.unmonitored(PUBLISH_TIMEOUT), subscribe).await?;
        Ok(Self {
            publisher,
            batches: FuturesOrdered::new(),
            subscriber,
        })
    }

    fn has_room(&self) -> bool {
        self.batches.len() < MAX_BATCHES_IN_FLIGHT
    }

    fn publish(&mut self, batch: Pipeline) {
        let mut publisher = self.publisher.clone();
        let published = async move { batch.exec_async(&mut publisher).await };
        self.batches.push_back(published.boxed());
    }

    async fn flush(&mut self) -> RedisResult<()> {
        (&mut self.batches).try_collect().await
    }

    async fn receive(&mut self) -> RedisResult<Vec<redis::Msg>> {
        loop {
            let had_room = self.has_room();
            tokio::select! {
                // Batches come first, so that a flood of messages cannot keep them from being written.
                biased;
                Some(published) = self.batches.next() => {
                    published?;
                    if !had_room {
                        return Ok(Vec::new());
                    }
                }
                first = self.subscriber.next() => {
                    let closed = || RedisError::from(std::io::Error::other("the connection closed"));
                    let rest = std::iter::from_fn(|| self.subscriber.next().now_or_never()?);
                    let all = [first.ok_or_else(closed)?].into_iter().chain(rest);
                    return Ok(all.take(MAX_RECEIVED_AT_ONCE).collect());
                }
            }
        }
    }
}
