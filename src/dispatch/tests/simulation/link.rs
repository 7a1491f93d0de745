//! The link between two servers. It delivers messages in order, and has two kinds of failure.

use std::{collections::VecDeque, time::Duration};

use super::{ServerId, World};
use crate::{
    bucket::Time,
    dispatch::relay::{
        Event,
        wire::{MessageKind, PeerMessage},
    },
};

/// Each server's id for the other.
const PEER: u64 = 1;

pub struct Link {
    latency: Duration,
    /// Each message has the time at which it was sent, and the server that it goes to.
    in_flight: VecDeque<(Time, ServerId, PeerMessage)>,
    /// The current failure, and when it ends.
    failure: Option<(Failure, Time)>,
    longest_delay: Duration,
    bounces: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Failure {
    /// This server has lost its subscription. Messages wait, and its notifications are lost.
    Outage(ServerId),
    /// Each server takes the other for dead.
    Broken,
}

impl Link {
    pub fn new(latency: Duration) -> Self {
        Self {
            latency,
            in_flight: VecDeque::new(),
            failure: None,
            longest_delay: Duration::ZERO,
            bounces: 0,
        }
    }

    pub fn next_event(&self) -> Time {
        match (self.failure, self.in_flight.front()) {
            (Some((_, end)), _) => end,
            (None, Some((sent, ..))) => *sent + self.latency,
            (None, None) => Time::NEVER,
        }
    }

    /// Returns the longest time that a message has taken so far.
    pub fn longest_delay(&self) -> Duration {
        self.longest_delay
    }

    /// Returns the number of tasks that have come back unstarted.
    pub fn bounces(&self) -> usize {
        self.bounces
    }

    pub fn has_task_in_flight(&self) -> bool {
        (self.in_flight.iter()).any(|(.., it)| matches!(it.kind, Some(MessageKind::Task(_))))
    }

    pub fn is_idle(&self) -> bool {
        self.next_event() == Time::NEVER
    }

    pub fn is_broken(&self) -> bool {
        matches!(self.failure, Some((Failure::Broken, _)))
    }

    pub fn is_cut_off(&self, server: ServerId) -> bool {
        matches!(self.failure, Some((Failure::Outage(it), _)) if it == server)
    }
}

impl World {
    /// Introduces the servers to each other, if there are two.
    pub fn connect(&mut self) {
        if self.servers.len() > 1 {
            self.change_membership(|| Event::Joined(PEER));
        }
    }

    /// Makes each server take the other for dead for a while, and drops the messages in flight.
    pub fn break_the_link(&mut self, span: Duration) {
        if self.start_failure(Failure::Broken, span) {
            self.link.in_flight.clear();
            self.orphan_remote_tasks();
            self.change_membership(|| Event::Left(PEER));
        }
    }

    /// Cuts a server off for a while. It takes back the slots that it has lent, so a task that is on
    /// its way to one of them may be bounced.
    pub fn start_outage(&mut self, server: ServerId, span: Duration) {
        if self.start_failure(Failure::Outage(server), span) {
            self.scheduler(server).set_peers_reachable(false);
        }
    }

    pub fn send_messages(&mut self, from: ServerId) {
        for (_, message) in self.scheduler(from).peers().take_messages() {
            if let Some(MessageKind::Task(lent)) = &message.kind {
                self.record_start(from, lent.task.as_ref().unwrap());
            }
            (self.link.in_flight).push_back((self.now, 1 - from, message));
        }
    }

    /// Ends a failure or delivers one message, if either is due. Returns true if so.
    pub fn step_link(&mut self) -> bool {
        if self.link.next_event() > self.now {
            return false;
        }
        match self.link.failure.take() {
            Some((Failure::Broken, _)) => self.connect(),
            Some((Failure::Outage(server), _)) => {
                self.scheduler(server).set_peers_reachable(true);
                self.scheduler(server).queues().table().invalidate_all();
            }
            None => self.deliver_a_message(),
        }
        true
    }

    fn deliver_a_message(&mut self) {
        let (sent, to, message) = self.link.in_flight.pop_front().unwrap();
        self.link.longest_delay = self.link.longest_delay.max(self.now.since(sent));
        if let Some(MessageKind::Bounced(_)) = message.kind {
            self.link.bounces += 1;
        }
        (self.scheduler(to).workers()).on_peer_event(Event::Message(PEER, message));
    }

    /// Returns false if there is no link, or if it has failed already.
    fn start_failure(&mut self, failure: Failure, span: Duration) -> bool {
        let can_fail = self.servers.len() > 1 && self.link.failure.is_none();
        if can_fail {
            self.link.failure = Some((failure, self.now + span));
        }
        can_fail
    }

    /// The buckets are read again, because only the reservations of a live server count.
    fn change_membership(&mut self, event: impl Fn() -> Event) {
        for server in &mut self.servers {
            server.scheduler.workers().on_peer_event(event());
            server.scheduler.queues().table().invalidate_all();
        }
    }
}
