//! Routes transactions to the queues of their hash slots, and takes one that spans several slots
//! through the steps that `split` describes. It does no I/O and reads no clock.

use std::collections::BTreeSet;

use hashbrown::{HashMap, HashSet};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::{
    faults::unavailable,
    hash_slot::slot_of,
    reply::Reply,
    script_call::{Mode, Ops, RedisOp},
    slot_queue::SlotQueue,
    split::{Split, Step},
};
use crate::{fault::Fault, store::Outcome};

pub struct Request {
    pub ops: Ops,
    pub reply: Reply,
    /// Whether live calls go first. Such a request has one operation.
    pub is_background: bool,
}

/// The maps hold only what is in progress, which the numbers of calls and waiters bound.
pub struct Router {
    /// Outside a cluster, all keys count as one slot.
    is_cluster: bool,
    queues: HashMap<u16, SlotQueue<Entry>>,
    /// The transactions that span slots, by their sequence numbers.
    spanning: HashMap<u64, Spanning>,
    next_sequence: u64,
    /// The slots that may have a batch to send.
    dirty: HashSet<u16>,
    /// The slots whose barriers expire, and when.
    timers: BTreeSet<(Instant, u16)>,
    outcomes: Vec<(Reply, Result<Outcome, Fault>)>,
}

/// Transactions, or parts of them, whose keys are all in one slot.
pub struct Batch {
    slot: u16,
    entries: Vec<Entry>,
}

struct Entry {
    ops: Ops,
    mode: Mode,
    origin: Origin,
}

enum Origin {
    Caller(Reply),
    Part { sequence: u64, part: usize },
}

struct Spanning {
    split: Split,
    /// The slot of each part.
    slots: SmallVec<[u16; 2]>,
    reply: Reply,
    /// How many entries of this step have not returned.
    outstanding: usize,
}

impl Batch {
    pub fn transactions(&self) -> Vec<(&[RedisOp], Mode)> {
        let entries = self.entries.iter();
        entries.map(|entry| (&entry.ops[..], entry.mode)).collect()
    }
}

impl Router {
    pub fn new(is_cluster: bool) -> Self {
        Self {
            is_cluster,
            queues: HashMap::new(),
            spanning: HashMap::new(),
            next_sequence: 0,
            dirty: HashSet::new(),
            timers: BTreeSet::new(),
            outcomes: Vec::new(),
        }
    }

    pub fn add(&mut self, request: Request) {
        let sequence = self.next_sequence;
        self.next_sequence += 1;
        let slot_of_op = |op: &RedisOp| if self.is_cluster { slot_of(&op.key) } else { 0 };
        let slot = slot_of_op(&request.ops[0]);
        if request.ops[1..].iter().any(|op| slot_of_op(op) != slot) {
            return self.add_spanning(sequence, request);
        }
        let entry = Entry {
            ops: request.ops,
            mode: Mode::Apply,
            origin: Origin::Caller(request.reply),
        };
        match request.is_background {
            true => self.queue(slot).push_background(entry),
            false => self.queue(slot).push(sequence, entry),
        }
    }

    /// Returns the batches to send now. Each must be passed to [`Self::complete`] afterwards.
    pub fn take_batches(&mut self, now: Instant) -> Vec<Batch> {
        while let Some(&(_, slot)) = self.timers.first().filter(|(due, _)| *due <= now) {
            self.timers.pop_first();
            self.dirty.insert(slot);
        }
        let mut batches = Vec::new();
        // Dropping abandoned entries can make slots dirty again, but only until none is left.
        while !self.dirty.is_empty() {
            let slots: SmallVec<[u16; 4]> = self.dirty.drain().collect();
            batches.extend((slots.into_iter()).filter_map(|slot| self.start_batch(slot, now)));
        }
        batches
    }

    /// Takes one result for each of the batch's transactions.
    pub fn complete(&mut self, batch: Batch, results: Vec<Result<Outcome, Fault>>, now: Instant) {
        for (entry, result) in batch.entries.into_iter().zip(results) {
            self.complete_entry(entry, result, now);
        }
        self.queue(batch.slot).finish_batch();
    }

    pub fn take_outcomes(&mut self) -> Vec<(Reply, Result<Outcome, Fault>)> {
        std::mem::take(&mut self.outcomes)
    }

    /// Returns when to call [`Self::take_batches`] if nothing else happens.
    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|&(due, _)| due)
    }

    /// Returns a slot's queue in order to change it.
    fn queue(&mut self, slot: u16) -> &mut SlotQueue<Entry> {
        self.dirty.insert(slot);
        self.queues.entry(slot).or_default()
    }

    fn start_batch(&mut self, slot: u16, now: Instant) -> Option<Batch> {
        let queue = self.queues.get_mut(&slot)?;
        let mut entries = queue.start_batch(now, |entry| entry.ops.iter().map(weight).sum());
        if entries.is_empty() {
            self.timers
                .extend(queue.blocked_until(now).map(|it| (it, slot)));
            if queue.is_idle() {
                self.queues.remove(&slot);
            }
            return None;
        }
        // A transaction whose caller has stopped waiting is dropped, so that it takes no tokens.
        let is_abandoned = |entry: &mut Entry| match &entry.origin {
            Origin::Caller(reply) => reply.is_abandoned(),
            Origin::Part { sequence, .. } => {
                let spanning = &self.spanning[sequence];
                spanning.split.step() != Step::Refund && spanning.reply.is_abandoned()
            }
        };
        let abandoned: Vec<_> = entries.extract_if(.., is_abandoned).collect();
        for entry in abandoned {
            if matches!(entry.origin, Origin::Part { .. }) {
                self.complete_entry(entry, Err(unavailable()), now);
            }
        }
        if entries.is_empty() {
            self.queue(slot).finish_batch();
            return None;
        }
        Some(Batch { slot, entries })
    }

    fn add_spanning(&mut self, sequence: u64, request: Request) {
        let split = Split::new(&request.ops, Mode::Apply, slot_of);
        let slots = split.requests().map(|(_, ops)| slot_of(&ops[0].key));
        let spanning = Spanning {
            slots: slots.collect(),
            split,
            reply: request.reply,
            outstanding: 0,
        };
        self.start_step(sequence, spanning);
    }

    /// Queues the entries of the transaction's current step, or ends it if it is done.
    fn start_step(&mut self, sequence: u64, mut spanning: Spanning) {
        if spanning.split.step() == Step::Done {
            return (self.outcomes).push((spanning.reply, spanning.split.into_outcome()));
        }
        let mode = spanning.split.step().mode();
        for (part, ops) in spanning.split.requests() {
            let queue = self.queue(spanning.slots[part]);
            let (ops, origin) = (ops.into(), Origin::Part { sequence, part });
            let entry = Entry { ops, mode, origin };
            match mode {
                Mode::DryRun => queue.push_dry_run(sequence, entry),
                Mode::Apply | Mode::Repeat => queue.push(sequence, entry),
            }
            spanning.outstanding += 1;
        }
        self.spanning.insert(sequence, spanning);
    }

    fn complete_entry(&mut self, entry: Entry, result: Result<Outcome, Fault>, now: Instant) {
        let (sequence, part) = match entry.origin {
            Origin::Caller(reply) => return self.outcomes.push((reply, result)),
            Origin::Part { sequence, part } => (sequence, part),
        };
        let spanning = self.spanning.remove(&sequence);
        let mut spanning = spanning.expect("a transaction is kept until its parts have returned");
        spanning.split.record(part, result);
        spanning.outstanding -= 1;
        if spanning.outstanding > 0 {
            (self.queue(spanning.slots[part])).start_barrier_timer(sequence, now);
            self.spanning.insert(sequence, spanning);
            return;
        }
        if spanning.split.step().mode() == Mode::DryRun {
            (spanning.slots.iter()).for_each(|&slot| self.queue(slot).release(sequence));
        }
        spanning.split.advance();
        self.start_step(sequence, spanning);
    }
}

/// A change to a key copies all of its leases, of which there may be 10,000. So an operation on one
/// counts as this many, which keeps a batch of such keys within Redis's timeout.
const WEIGHT_WITH_LEASES: usize = 16;

fn weight(op: &RedisOp) -> usize {
    match op.limits.has_slots() || op.change.is_on_lease() {
        true => WEIGHT_WITH_LEASES,
        false => 1,
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;

    use super::{
        super::{names::RedisKey, reply},
        *,
    };
    use crate::{
        bucket::{Limit, Time},
        limit::KeyState,
        store::{Change, Holder, Op, Reading, RemoteRank},
    };

    fn take(key: &&str) -> RedisOp {
        Op {
            key: RedisKey::new("", key),
            pattern: None,
            limits: Limit::ONE_PER_SECOND.into(),
            replaces_limit: false,
            is_inline: false,
            holder: Holder::None,
            shadow: false,
            change: Change::Take {
                tokens: 1,
                min_remaining: 0,
                lateness: Duration::ZERO,
                rank: RemoteRank::default(),
            },
        }
    }

    /// Answers the router's batches as Redis would if every bucket started with one token.
    fn run(router: &mut Router) {
        let (mut empty, now) = (HashSet::new(), Instant::now());
        let mut apply = |(ops, mode): (&[RedisOp], Mode)| {
            let key = ops[0].key.to_string();
            let granted = match (ops[0].change, mode) {
                (Change::Refund { .. }, _) => empty.remove(&key),
                (_, Mode::DryRun) => !empty.contains(&key),
                _ => empty.insert(key),
            };
            let reading = Reading::new(KeyState::unused(&ops[0].limits, Time::ZERO));
            Ok(Outcome {
                granted,
                readings: [reading].into_iter().collect(),
                ..Outcome::empty()
            })
        };
        let mut in_flight = router.take_batches(now);
        while let Some(batch) = in_flight.pop() {
            let results = batch.transactions().into_iter().map(&mut apply).collect();
            router.complete(batch, results, now);
            in_flight.extend(router.take_batches(now));
        }
        reply::send_all(router.take_outcomes());
    }

    fn decide(calls: &[&[&str]]) -> Vec<bool> {
        let mut router = Router::new(true);
        let mut submit = |keys: &&[&str]| {
            let (reply, pending) = reply::channel(None);
            router.add(Request {
                ops: keys.iter().map(take).collect(),
                reply,
                is_background: false,
            });
            pending
        };
        let pending: Vec<_> = calls.iter().map(&mut submit).collect();
        run(&mut router);
        assert!(router.queues.is_empty() && router.spanning.is_empty());
        let granted = |it: reply::PendingOutcome| it.now_or_never().unwrap().unwrap().granted;
        pending.into_iter().map(granted).collect()
    }

    #[test]
    fn a_transaction_over_two_slots_is_decided_in_the_order_of_submission() {
        assert_eq!(decide(&[&["a", "b"], &["b"]]), [true, false]);
        assert_eq!(decide(&[&["b"], &["a", "b"], &["a"]]), [true, false, true]);
        assert_eq!(decide(&[&["a", "b"], &["b", "c"]]), [true, false]);
    }
}
