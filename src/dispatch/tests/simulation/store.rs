//! The way to the store and back.
//!
//! A remote store applies a request half-way through its round trip, and fails some requests. Each
//! server has its own round trip to each bucket. A server's requests on one bucket stay in order,
//! and those on different buckets may overtake each other.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::{
    KEYS, ServerId, World,
    callers::Call,
    key_number,
    reservations::{Batch, SharedBuckets, StoreOp},
};
use crate::{
    bucket::Time,
    fault::{Fault, Reason},
    limit::KeyState,
    limiter::{
        Precedence,
        waiting::{StoreRequest, WaitQueues},
    },
    store::{Change, Key, Op, Outcome},
};

/// This is several times what all the waiters of a scenario need at once. Requests whose outcomes
/// cause more requests soon exceed it.
const MAX_IN_FLIGHT: usize = 1000;

/// One server's round trip to each key's bucket. All are zero for the memory store.
pub type RoundTrips = [Duration; KEYS];

pub struct Store {
    buckets: SharedBuckets,
    round_trips: Vec<RoundTrips>,
    /// For each server and key, when the last request arrives at the store, and when its reply does.
    last_times: Vec<[(Time, Time); KEYS]>,
    /// The number keeps events of the same time in order.
    events: BTreeMap<(Time, u64), Event>,
    last_number: u64,
    /// Every request of this server fails.
    pub unreachable_from: Option<ServerId>,
}

/// Who gets a request's outcome.
pub enum Sender {
    Queues(Box<StoreRequest>),
    Call(Call, Vec<Precedence>),
    /// An Adjust or a Pause.
    Change,
    /// A caller that renews or releases its lease.
    Holder,
    /// Nobody waits for an operation that is sent again after a failure.
    Retry,
}

struct Request {
    server: ServerId,
    sender: Sender,
    ops: Vec<StoreOp>,
    reply_at: Time,
}

enum Event {
    Arrival(Request),
    Reply(Request, Box<Result<Outcome, Fault>>),
    Notification(ServerId, Arc<Key>),
}

impl Store {
    pub fn new(round_trips: Vec<RoundTrips>) -> Self {
        Self {
            buckets: SharedBuckets::new(),
            last_times: vec![Default::default(); round_trips.len()],
            round_trips,
            events: BTreeMap::new(),
            last_number: 0,
            unreachable_from: None,
        }
    }

    pub fn is_remote(&self) -> bool {
        !self.round_trips[0][0].is_zero()
    }

    /// Returns the longest time that an outcome takes to reach its server.
    pub fn longest_reply(&self) -> Duration {
        *self.round_trips.iter().flatten().max().unwrap() / 2
    }

    pub fn next_event(&self) -> Time {
        (self.events.first_key_value()).map_or(Time::NEVER, |((due, _), _)| *due)
    }

    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && self.buckets.has_no_reservations()
    }

    /// Returns a key's state, without any delay.
    pub fn peek(&self, key: &Key, now: Time) -> KeyState {
        self.buckets.peek(key, now)
    }

    pub fn send(&mut self, server: ServerId, sender: Sender, ops: Vec<StoreOp>, now: Time) {
        let keys = || ops.iter().map(|op| key_number(&op.key));
        let round_trip = keys().map(|key| self.round_trips[server][key]).max();
        let one_way = round_trip.unwrap_or_default() / 2;
        let last = &mut self.last_times[server];
        let arrival = keys().map(|key| last[key].0).fold(now + one_way, Time::max);
        let reply_at = (keys().map(|key| last[key].1)).fold(arrival + one_way, Time::max);
        keys().for_each(|key| last[key] = (arrival, reply_at));
        let request = Request {
            server,
            sender,
            ops,
            reply_at,
        };
        self.schedule(arrival, Event::Arrival(request));
    }

    fn pop_due(&mut self, now: Time) -> Option<Event> {
        let first = self.events.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }

    fn schedule(&mut self, due: Time, event: Event) {
        assert!(self.events.len() < MAX_IN_FLIGHT, "the store is flooded");
        self.last_number += 1;
        self.events.insert((due, self.last_number), event);
    }
}

impl World {
    /// Runs one scheduler once, and sends its requests to the store.
    pub fn run_scheduler(&mut self, server: ServerId) {
        let (store, ledger, now) = (&mut self.store, &mut self.ledger, self.now);
        let send = |request: StoreRequest, queues: &mut WaitQueues| {
            let ops = request.ops().to_vec();
            ledger.record_refunds(server, &ops);
            if store.is_remote() && !ops.is_empty() {
                return store.send(server, Sender::Queues(request.into()), ops, now);
            }
            let batch = Batch {
                server,
                now,
                is_peer_alive: false,
            };
            let outcome = store.buckets.apply(&ops, batch).map(|(outcome, _)| outcome);
            if outcome.as_ref().is_ok_and(|outcome| outcome.granted) {
                ledger.record_take(server, &ops);
            }
            queues.complete(request, outcome, now);
        };
        self.servers[server].scheduler.run_until_idle(now, send);
    }

    /// Handles the store's events that are due, and returns true if there were any. As in the engine,
    /// no scheduler runs between outcomes that arrive together.
    pub fn step_store(&mut self) -> bool {
        let mut made_progress = false;
        while let Some(event) = self.store.pop_due(self.now) {
            made_progress = true;
            match event {
                Event::Arrival(request) => self.apply(request),
                Event::Reply(request, outcome) => self.reply(request, *outcome),
                Event::Notification(server, _) if self.link.is_cut_off(server) => {}
                Event::Notification(server, key) => {
                    (self.scheduler(server).queues().table()).invalidate(&key, None, true);
                }
            }
        }
        made_progress
    }

    fn apply(&mut self, request: Request) {
        let is_unreachable = self.store.unreachable_from == Some(request.server);
        if is_unreachable || (self.store.is_remote() && self.fault_occurs(30)) {
            let outcome = Err(Fault::new(Reason::StoreUnavailable, "down"));
            return (self.store)
                .schedule(request.reply_at, Event::Reply(request, Box::new(outcome)));
        }
        let batch = Batch {
            server: request.server,
            now: self.now,
            is_peer_alive: !self.link.is_broken(),
        };
        let (outcome, changed) = match self.store.buckets.apply(&request.ops, batch) {
            Ok((outcome, changed)) => (Ok(outcome), changed),
            Err(fault) => (Err(fault), Vec::new()),
        };
        for key in changed {
            let peer = 1 - request.server;
            let due = self.now + self.store.round_trips[peer][key_number(&key)] / 2;
            self.store.schedule(due, Event::Notification(peer, key));
        }
        (self.store).schedule(request.reply_at, Event::Reply(request, Box::new(outcome)));
    }

    fn reply(&mut self, request: Request, outcome: Result<Outcome, Fault>) {
        let (server, ops, now) = (request.server, request.ops, self.now);
        if let Ok(outcome) = &outcome
            && outcome.granted
            && !outcome.readings.iter().any(|it| it.is_repeat)
        {
            self.ledger.record_take(server, &ops);
        }
        if (outcome.as_ref()).is_err_and(|fault| fault.reason == Reason::StoreUnavailable)
            && let Some(retry) = retry_of(&ops)
        {
            let sender = match request.sender {
                Sender::Holder => Sender::Holder,
                _ => Sender::Retry,
            };
            self.store.send(server, sender, vec![retry], now);
        }
        let queues = self.scheduler(server).queues();
        match (request.sender, outcome) {
            (Sender::Queues(request), outcome) => queues.complete(*request, outcome, now),
            (Sender::Call(call, precedence), outcome) => {
                self.finish_deciding(server, call, &precedence, outcome.ok());
            }
            (Sender::Change, Ok(_)) => {
                (queues.table()).invalidate(&ops[0].key, Some(&ops[0].limits), true);
            }
            (Sender::Holder, Ok(outcome)) => {
                queues.table().invalidate(&ops[0].key, None, true);
                self.holders.on_reply(&ops[0], &outcome.readings[0], now);
            }
            (Sender::Retry, Ok(_)) => queues.table().invalidate(&ops[0].key, None, true),
            (Sender::Change | Sender::Holder | Sender::Retry, _) => {}
        }
    }
}

/// Returns the part of a failed transaction that is safe to apply twice, which is sent again.
fn retry_of(ops: &[StoreOp]) -> Option<StoreOp> {
    let [op] = ops else { return None };
    let change = match op.change {
        Change::Release { .. } | Change::Adjust(0) => op.change,
        Change::ReleaseLease | Change::AbandonLease => op.change,
        Change::Refund(_) if op.holder.lease().is_some() => Change::AbandonLease,
        _ => return None,
    };
    Some(Op {
        change,
        ..op.clone()
    })
}
