//! Tracks each item from when it is read until its result is yielded, across reconnections (J13 in docs/rules.md).
//!
//! Every admitted item produces exactly one result, which has the item's index in the input.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use hashbrown::HashMap;

use super::{
    Item, ItemError, ItemErrorKind, ItemResult,
    item::{decode_outcome, decode_value},
};
use crate::{
    Reason,
    client::{FromPayload, responses::duration_or_zero},
    proto,
    wire::sizes::DEFAULT_WINDOW,
};

/// The window is full once its items take this much. It is less than the server's default byte
/// budget for a job, so the server reads everything that is sent. That matters because a
/// cancellation is queued behind any unread messages.
const MAX_BYTES: usize = 48 << 20;

/// An item that has no result yet.
struct PendingItem {
    index: u64,
    item: Item,
    bytes: usize,
}

pub struct Window<T> {
    size: usize,
    /// The items sent on the current call, by their position in it. The server's results use that
    /// position as their index.
    sent: HashMap<u64, PendingItem>,
    next_position: u64,
    /// The items to send, oldest first. They are new, or were sent on a call that was lost.
    unsent: VecDeque<PendingItem>,
    bytes: usize,
    /// In an ordered job, the results that are waiting for an earlier item's. This happens after a
    /// reconnection.
    out_of_order: Option<BTreeMap<u64, ItemResult<T>>>,
    ready: VecDeque<ItemResult<T>>,
    /// The number of results that have been moved to `ready`.
    released: u64,
    pub read: u64,
    pub succeeded: u64,
    pub failed: u64,
    /// The number of failures that servers have counted towards `max_errors`.
    pub errors: u64,
}

impl<T: FromPayload> Window<T> {
    pub fn new(spec: &proto::JobSpec) -> Self {
        Self {
            size: match spec.window {
                0 => DEFAULT_WINDOW,
                size => size,
            } as usize,
            sent: HashMap::new(),
            next_position: 0,
            unsent: VecDeque::new(),
            bytes: 0,
            out_of_order: spec.ordered.then(BTreeMap::new),
            ready: VecDeque::new(),
            released: 0,
            read: 0,
            succeeded: 0,
            failed: 0,
            errors: 0,
        }
    }

    pub fn has_room(&self) -> bool {
        self.read - self.released < self.size as u64 && self.bytes < MAX_BYTES
    }

    pub fn has_all_results(&self) -> bool {
        self.sent.is_empty() && self.unsent.is_empty()
    }

    pub fn admit(&mut self, mut item: Item) {
        let mut bytes = item.check_size();
        bytes += size_of::<PendingItem>();
        self.bytes += bytes;
        let index = self.read;
        self.read += 1;
        self.unsent.push_back(PendingItem { index, item, bytes });
    }

    /// Returns the next item to send on the current call, and its approximate size.
    pub fn next_to_send(&mut self) -> Option<(proto::Item, usize)> {
        let pending = self.unsent.pop_front()?;
        let message = match pending.item.invalid {
            None => pending.item.message.clone(),
            // An invalid item is replaced by one with an empty key, which the server fails as
            // invalid (J11 in docs/rules.md). That way it keeps its place in the order and counts towards
            // `max_errors`.
            Some(_) => proto::Item {
                claims: vec![proto::Claim::default()],
                ..Default::default()
            },
        };
        let bytes = pending.bytes;
        self.sent.insert(self.next_position, pending);
        self.next_position += 1;
        Some((message, bytes))
    }

    /// Records a result from the server, and returns whether it completed an item. An item that was
    /// aborted because the server is stopping or has lost its store stays pending, to be sent
    /// again.
    pub fn record_result(&mut self, result: proto::ItemResult) -> bool {
        let position = result.index();
        let outcome = decode_outcome(result.outcome);
        if outcome.as_ref().is_err_and(should_resend) {
            return false;
        }
        let Some(pending) = self.sent.remove(&position) else {
            return false;
        };
        self.errors += u64::from(outcome.is_err());
        self.complete(
            pending,
            outcome.and_then(decode_value),
            result.attempts,
            duration_or_zero(result.duration),
        );
        true
    }

    /// Queues the items that have no result for the next call, after the current one has ended.
    pub fn requeue_sent(&mut self) {
        self.unsent
            .extend(self.sent.drain().map(|(_, pending)| pending));
        let unsent = self.unsent.make_contiguous();
        unsent.sort_unstable_by_key(|pending| pending.index);
        self.next_position = 0;
    }

    /// Fails every item that has no result.
    pub fn abort(&mut self, error: &ItemError) {
        self.requeue_sent();
        while let Some(pending) = self.unsent.pop_front() {
            self.complete(pending, Err(error.clone()), 0, Duration::ZERO);
        }
    }

    pub fn next_result(&mut self) -> Option<ItemResult<T>> {
        self.ready.pop_front()
    }

    fn complete(
        &mut self,
        PendingItem { index, item, bytes }: PendingItem,
        outcome: Result<T, ItemError>,
        attempts: u32,
        duration: Duration,
    ) {
        self.bytes -= bytes;
        let result = ItemResult {
            index,
            id: item.message.id,
            outcome: (item.invalid).map_or(outcome, |why| Err(ItemError::invalid(why))),
            attempts,
            duration,
        };
        match result.outcome {
            Ok(_) => self.succeeded += 1,
            Err(_) => self.failed += 1,
        }
        if let Some(out_of_order) = self
            .out_of_order
            .as_mut()
            .filter(|_| index != self.released)
        {
            out_of_order.insert(index, result);
            return;
        }
        let mut next = Some(result);
        while let Some(result) = next {
            self.ready.push_back(result);
            self.released += 1;
            next = (self.out_of_order.as_mut())
                .and_then(|out_of_order| out_of_order.remove(&self.released));
        }
    }
}

fn should_resend(error: &ItemError) -> bool {
    error.kind == ItemErrorKind::Aborted
        && matches!(
            error.reason,
            Some(Reason::ShuttingDown | Reason::StoreUnavailable)
        )
}
