//! Carries messages between the scheduler and other servers, over Redis's publish and subscribe.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::{
    sync::Notify,
    time::{MissedTickBehavior, interval, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{clock::Clock, locked_scheduler::LockedScheduler, random_ids::server_name};
use crate::{
    dispatch::relay::{Event, Relay, TICK},
    store::{
        Key,
        redis::{PubSub, Received, RedisStore},
    },
};

/// A stopping server waits for the others to acknowledge its workers' last answers. It gives up once
/// nothing has been acknowledged for this long, which is more than a round trip on a full link.
const STOP_STALL_TIMEOUT: Duration = Duration::from_secs(1);
/// It also gives up after this long in all, which is enough for ten of the largest answers at
/// 10 Mbit/s.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);
const RECONNECT_BACKOFF: Duration = Duration::from_millis(200);
/// The scheduler's lock is held while this many events are handled.
const MAX_EVENTS_AT_ONCE: usize = 256;

pub struct RelayTask {
    server: u64,
    scheduler: Arc<LockedScheduler>,
    clock: Clock,
    stopping: CancellationToken,
    /// While the server is stopping, this is notified whenever a peer acknowledges something.
    progress: Notify,
    stopped: CancellationToken,
}

impl RelayTask {
    pub fn new(server: u64, scheduler: Arc<LockedScheduler>) -> Self {
        Self {
            server,
            scheduler,
            clock: Clock::start(),
            stopping: CancellationToken::new(),
            progress: Notify::new(),
            stopped: CancellationToken::new(),
        }
    }

    /// Sends the remaining messages, and then tells the other servers that this one has stopped.
    pub async fn stop(&self) {
        self.stopping.cancel();
        let stalled = async {
            while (timeout(STOP_STALL_TIMEOUT, self.progress.notified()).await).is_ok() {}
        };
        _ = timeout(STOP_TIMEOUT, self.stopped.run_until_cancelled(stalled)).await;
    }

    /// Relays messages, and reconnects after every failure.
    pub async fn run(&self, store: &RedisStore) -> Infallible {
        let mut relay = Relay::new(self.server);
        let (mut last_failure, mut attempts) = (String::new(), 0);
        loop {
            attempts += 1;
            store.set_live_servers(std::iter::empty());
            (self.scheduler).with(|scheduler, _| scheduler.set_peers_reachable(false));
            while !store.can_publish() {
                _ = timeout(RECONNECT_BACKOFF, store.health().changed()).await;
            }
            let connect_and_relay = async {
                let pubsub = PubSub::open(store, attempts).await?;
                self.relay_over(pubsub, &mut relay, store).await
            };
            match connect_and_relay.await {
                Ok(()) => {
                    self.stopped.cancel();
                    return std::future::pending().await;
                }
                Err(cause) if cause == last_failure => {}
                Err(cause) => {
                    tracing::warn!(cause, "cannot reach other servers through Redis");
                    last_failure = cause;
                }
            }
            sleep(RECONNECT_BACKOFF).await;
        }
    }

    /// Relays over one set of connections until one fails. Returns `Ok` only after [`Self::stop`].
    async fn relay_over(
        &self,
        mut pubsub: PubSub<'_>,
        relay: &mut Relay,
        store: &RedisStore,
    ) -> Result<(), String> {
        relay.reconnect();
        self.scheduler.with(|scheduler, _| {
            scheduler.set_peers_reachable(true);
            scheduler.queues().table().invalidate_all();
        });
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut changed_keys, mut acknowledged) = (Vec::new(), 0);
        loop {
            let is_stopping = self.stopping.is_cancelled();
            self.deliver(std::mem::take(&mut changed_keys), relay.take_events());
            // The reservations of a server that has died no longer count, which may free tokens.
            if store.set_live_servers(relay.live_servers()) {
                (self.scheduler).with(|scheduler, _| scheduler.queues().table().invalidate_all());
            }
            for (to, message) in (self.scheduler).with(|it, _| it.peers().take_messages()) {
                relay.send(to, message);
            }
            self.publish(relay, &mut pubsub);
            if is_stopping && relay.is_flushed() {
                return pubsub.close_with(relay.goodbye()).await;
            }
            if is_stopping && acknowledged != relay.acknowledged() {
                acknowledged = relay.acknowledged();
                self.progress.notify_one();
            }
            tokio::select! {
                received = pubsub.receive() => for received in received? {
                    match received {
                        Received::BucketChanged(key) => changed_keys.push(key),
                        Received::Frame(frame) => relay.receive(frame, self.clock.now()),
                    }
                },
                () = self.scheduler.peer_messages_queued() => {}
                () = self.stopping.cancelled(), if !is_stopping => {}
                _ = ticks.tick() => {
                    relay.tick();
                    if relay.is_subscription_broken() || !pubsub.is_current() {
                        return Err("the subscription has stopped working".into());
                    }
                }
            }
        }
    }

    /// Queues whatever frames the relay has ready and the connections have room for.
    fn publish(&self, relay: &mut Relay, pubsub: &mut PubSub<'_>) {
        if pubsub.can_broadcast()
            && let Some(heartbeat) = relay.take_heartbeat()
        {
            pubsub.broadcast(heartbeat);
        }
        if pubsub.can_send() {
            pubsub.send(relay.take_segments(self.clock.now()));
        }
    }

    /// Tells the scheduler which buckets other servers have changed, and what they have sent.
    fn deliver(&self, changed_keys: Vec<Key>, events: Vec<Event>) {
        for keys in changed_keys.chunks(MAX_EVENTS_AT_ONCE) {
            self.scheduler.invalidate(keys);
        }
        events.iter().for_each(log_membership);
        let mut events = events.into_iter();
        while events.len() > 0 {
            self.scheduler.with(|scheduler, _| {
                // After a panic, the scheduler has been replaced by one that knows no peers.
                let events = events.by_ref().take(MAX_EVENTS_AT_ONCE);
                for event in events.filter(|_| !self.scheduler.has_failed()) {
                    scheduler.workers().on_peer_event(event);
                }
            });
        }
    }
}

fn log_membership(event: &Event) {
    match event {
        Event::Joined(peer) => tracing::info!(server = server_name(*peer), "a server joined"),
        Event::Left(peer) => tracing::info!(server = server_name(*peer), "a server left"),
        Event::Message(..) => {}
    }
}
