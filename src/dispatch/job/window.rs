//! Flow control between a job and its caller.
//!
//! An item enters the window when it is admitted, and leaves when its result is sent. The job reads
//! more of its caller's stream only while the window and the memory budget have room.

use std::{
    collections::VecDeque,
    task::{Poll, Waker},
    time::Duration,
};

use super::{item::PendingItem, outbox::Outbox};
use crate::{
    bucket::Time,
    dispatch::{
        budget::{Budget, MAX_BATCH_BYTES},
        ids::JobId,
        spec::{JobSpec, ReceivedItem},
    },
    fault::Fault,
    proto::{ItemResult, Progress, item_result::Outcome},
};

/// A job delays its messages only if at least this many jobs want slots for its handler, and it has
/// at least this many items in its window.
const MIN_JOBS_TO_DELAY: usize = 50;
const MIN_BACKLOG_TO_DELAY: u64 = 64;
const DELAY_PER_JOB: Duration = Duration::from_micros(100);
const MAX_DELAY: Duration = Duration::from_millis(100);
/// This is a few dozen small results, about as many as one review of the job can add.
const MAX_DISCARD_BYTES: usize = 8 * 1024;

/// The contents of one message to a job's caller.
pub struct ResultBatch {
    pub results: Vec<ItemResult>,
    pub progress: Option<Progress>,
    /// If this is set, the call ends with this status after the message.
    pub end_status: Option<Result<(), Fault>>,
    /// How long to let results accumulate before polling for the next batch.
    pub delay: Duration,
}

pub struct Window {
    job: JobId,
    size: u64,
    /// The items that arrived in a message, but do not fit in the window yet.
    inbox: VecDeque<(u64, ReceivedItem)>,
    /// Every item that the job has received has an index below this.
    end_index: u64,
    outbox: Outbox,
    /// The size of all items that have no result yet, including those in the inbox.
    item_bytes: usize,
    admitted: u64,
    succeeded: u64,
    failed: u64,
    is_input_complete: bool,
    abort_reason: Option<Fault>,
    /// The tasks that read the caller's items and write its results, while they wait.
    reader: Option<Waker>,
    writer: Option<Waker>,
}

impl Window {
    pub fn new(job: JobId, spec: &JobSpec) -> Self {
        Self {
            job,
            size: spec.window as u64,
            inbox: VecDeque::new(),
            end_index: 0,
            outbox: Outbox::new(spec.ordered),
            item_bytes: 0,
            admitted: 0,
            succeeded: 0,
            failed: 0,
            is_input_complete: false,
            abort_reason: None,
            reader: None,
            writer: None,
        }
    }

    /// The items of an ordered job must have consecutive indexes from zero.
    pub fn push(&mut self, items: impl Iterator<Item = (u64, ReceivedItem)>, budget: &mut Budget) {
        let mut bytes = 0;
        self.inbox.extend(items.inspect(|(index, received)| {
            bytes += received.item.bytes();
            self.end_index = self.end_index.max(index + 1);
        }));
        self.item_bytes += bytes;
        budget.charge(bytes);
    }

    pub fn end_input(&mut self) {
        self.is_input_complete = true;
    }

    pub fn end_index(&self) -> u64 {
        self.end_index
    }

    pub fn can_admit(&self) -> bool {
        !self.inbox.is_empty() && !self.is_full()
    }

    /// Moves the next item from the inbox into the window, and returns it with its fault, if any.
    pub fn admit_next(&mut self) -> Option<(PendingItem, Option<Box<Fault>>)> {
        if self.is_full() {
            return None;
        }
        let (index, ReceivedItem { item, fault }) = self.inbox.pop_front()?;
        self.admitted += 1;
        Some((PendingItem::new(index, item), fault))
    }

    /// Replaces an item with its result.
    pub fn finish(&mut self, item: PendingItem, outcome: Outcome, budget: &mut Budget, now: Time) {
        match outcome {
            Outcome::Value(_) => self.succeeded += 1,
            Outcome::Error(_) => self.failed += 1,
        }
        let item_bytes = item.item().bytes();
        self.item_bytes -= item_bytes;
        budget.refund(item_bytes);
        budget.charge(self.outbox.push(item.into_result(outcome, now)));
    }

    pub fn failed(&self) -> u64 {
        self.failed
    }

    pub fn abort_reason(&self) -> Option<&Fault> {
        self.abort_reason.as_ref()
    }

    /// Stops reading. The call ends with `reason` once every item that was read has been answered.
    pub fn abort(&mut self, reason: Fault) {
        self.abort_reason = Some(reason);
    }

    /// Returns `Ready` once the caller's next message should be read.
    pub fn poll_room(&mut self, waker: &Waker, budget: &mut Budget) -> Poll<()> {
        if self.has_room(budget) {
            return Poll::Ready(());
        }
        self.reader = Some(waker.clone());
        Poll::Pending
    }

    /// Returns `Ready` once there are results or a final status to send.
    pub fn poll_output(&mut self, waker: &Waker) -> Poll<()> {
        if self.has_output() {
            return Poll::Ready(());
        }
        self.writer = Some(waker.clone());
        Poll::Pending
    }

    /// Takes the next message's results. `competing_jobs` want slots for the same handler.
    pub fn take_batch(&mut self, competing_jobs: usize, budget: &mut Budget) -> ResultBatch {
        let (results, bytes) = self.outbox.take_batch(MAX_BATCH_BYTES);
        budget.refund(bytes);
        let status = || self.abort_reason.clone().map_or(Ok(()), Err);
        ResultBatch {
            results,
            progress: None,
            end_status: self.is_finished().then(status),
            delay: self.delay_between_messages(competing_jobs),
        }
    }

    /// Moves the wakers of the reader and the writer to `wakers`, if they can make progress.
    pub fn collect_wakers(&mut self, wakers: &mut Vec<Waker>, budget: &mut Budget) {
        if self.reader.is_some() && self.has_room(budget) {
            wakers.extend(self.reader.take());
        }
        if self.has_output() {
            wakers.extend(self.writer.take());
        }
    }

    pub fn is_full(&self) -> bool {
        self.len() >= self.size
    }

    /// Returns true if the input has ended and every item has its result, whether sent or not.
    pub fn is_complete(&self) -> bool {
        self.is_input_complete
            && self.inbox.is_empty()
            && self.succeeded + self.failed == self.admitted
    }

    pub fn has_unread_results(&self) -> bool {
        self.outbox.has_ready()
    }

    pub fn is_over_budget(&self, budget: &mut Budget) -> bool {
        budget.is_exhausted(self.job, self.bytes())
    }

    /// If results that wait for an earlier one use up the budget, returns that earlier item's index.
    /// It is then the only item that may start, because the others would add more waiting results.
    pub fn blocking_item(&self, budget: &mut Budget) -> Option<u64> {
        let is_mostly_results = self.outbox.bytes() > 0 && self.outbox.bytes() >= self.item_bytes;
        (is_mostly_results && self.is_over_budget(budget)).then(|| self.outbox.sent())
    }

    /// Returns the job's progress with only the counts of items filled in.
    pub fn counts(&self) -> Progress {
        Progress {
            received: self.admitted + self.inbox.len() as u64,
            input_complete: self.is_input_complete,
            succeeded: self.succeeded,
            failed: self.failed,
            ..Progress::default()
        }
    }

    /// Drops a few results, for a job whose caller has gone.
    pub fn discard_results(&mut self, budget: &mut Budget) {
        budget.refund(self.outbox.take_batch(MAX_DISCARD_BYTES).1);
    }

    fn len(&self) -> u64 {
        self.admitted - self.outbox.sent()
    }

    pub fn bytes(&self) -> usize {
        self.item_bytes + self.outbox.bytes()
    }

    /// A job with an empty window may always read, so that other jobs cannot stop it completely.
    fn has_room(&self, budget: &mut Budget) -> bool {
        self.abort_reason.is_none()
            && self.inbox.is_empty()
            && !self.is_full()
            && (self.len() == 0 || !self.is_over_budget(budget))
    }

    fn has_output(&self) -> bool {
        self.outbox.has_ready() || self.is_finished()
    }

    /// Returns true if the caller has been sent every result that it will get.
    pub fn is_finished(&self) -> bool {
        (self.is_input_complete || self.abort_reason.is_some())
            && self.inbox.is_empty()
            && self.len() == 0
    }

    /// When hundreds of jobs share slots, each would get one result per message, and the messages
    /// would cost several times more than the items. A job with a long backlog can afford to wait.
    fn delay_between_messages(&self, jobs: usize) -> Duration {
        if jobs < MIN_JOBS_TO_DELAY || self.len() < MIN_BACKLOG_TO_DELAY || self.outbox.has_ready()
        {
            return Duration::ZERO;
        }
        (DELAY_PER_JOB * jobs as u32).min(MAX_DELAY)
    }
}
