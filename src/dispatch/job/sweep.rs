//! Removes the items that a job may no longer run, one at a time, because there can be a million.
//!
//! Items keep moving while a sweep is in progress. The job therefore also checks each item that it
//! moves, and the sweep only has to find those that stay where they are.

use super::{
    backoff::BackoffItems,
    item::{self, PendingItem},
    lanes::LaneId,
    running::RunningItems,
    waiting::WaitingItems,
    window::Window,
};
use crate::{
    dispatch::{ids::TaskId, resources::Resources, stats::AttemptOutcome},
    fault::Fault,
    limiter::Claim,
    proto::{ErrorKind, item_result},
};

/// Fails for the claims of an item that the job's caller is not permitted to run.
pub type ClaimsCheck = Box<dyn Fn(&[Claim]) -> Result<(), Fault> + Send>;

#[derive(Default)]
pub struct Sweep {
    next: Place,
    /// The latest check of the caller's permissions, and the index below which it applies.
    revocation: Option<(ClaimsCheck, u64)>,
}

/// The next place that a sweep looks at.
#[derive(Clone, Copy, Default, PartialEq)]
enum Place {
    Running(TaskId),
    Waiting(LaneId),
    Backoff(u64),
    #[default]
    Done,
}

impl Sweep {
    /// Starts from the first item, even if a sweep is in progress.
    pub fn start(&mut self) {
        self.next = Place::Running(0);
    }

    /// Starts a sweep for the items below `end_index` whose claims `check` rejects.
    pub fn revoke(&mut self, check: ClaimsCheck, end_index: u64) {
        self.revocation = Some((check, end_index));
        self.start();
    }

    pub fn is_done(&self) -> bool {
        self.next == Place::Done
    }

    /// Looks at one item. If it may not run, removes it and returns it with its error.
    pub fn step(
        &mut self,
        items: (&mut RunningItems, &mut WaitingItems, &mut BackoffItems),
        window: &Window,
        resources: &mut Resources,
    ) -> Option<(PendingItem, item_result::Outcome)> {
        let mut next = self.next;
        let removed = next.step(items, |item| self.rejection(item, window), resources);
        self.next = next;
        removed
    }

    /// Returns the error for an item that may not run, because its job has ended or its keys are revoked.
    pub fn rejection(&self, item: &PendingItem, window: &Window) -> Option<item_result::Outcome> {
        if let Some(reason) = window.abort_reason() {
            return Some(item::error(ErrorKind::Aborted, reason.clone()));
        }
        let (check, _) = (self.revocation.as_ref()).filter(|(_, end)| item.index() < *end)?;
        let fault = check(item.item().claims()).err()?;
        Some(item::error(ErrorKind::Invalid, fault))
    }
}

impl Place {
    /// Looks at one item. If `reject` returns a reason for it, removes it and returns both. A lane is
    /// kept whole if its first item is accepted, since all of its items claim the same keys.
    fn step<T>(
        &mut self,
        (running, waiting, backoff): (&mut RunningItems, &mut WaitingItems, &mut BackoffItems),
        reject: impl Fn(&PendingItem) -> Option<T>,
        resources: &mut Resources,
    ) -> Option<(PendingItem, T)> {
        let Resources {
            queues, pool, now, ..
        } = resources;
        match *self {
            Self::Running(from) => {
                *self = Self::Waiting(0);
                let (task_id, item) = running.first_from(from)?;
                *self = Self::Running(task_id + 1);
                let reason = reject(item)?;
                Some((
                    running.cancel(task_id, AttemptOutcome::Cancelled, pool, *now)?,
                    reason,
                ))
            }
            Self::Waiting(id) if waiting.lanes().is_empty() || id >= waiting.lanes().id_bound() => {
                *self = Self::Backoff(0);
                None
            }
            Self::Waiting(id) => {
                *self = Self::Waiting(id + 1);
                let reason = reject(waiting.lanes().get(id)?.first())?;
                *self = Self::Waiting(id);
                Some((waiting.pop_first(id, queues, pool), reason))
            }
            Self::Backoff(from) => {
                *self = Self::Done;
                let item = backoff.first_from(from)?;
                *self = Self::Backoff(item.index() + 1);
                let (index, reason) = (item.index(), reject(item)?);
                Some((backoff.remove(index)?, reason))
            }
            Self::Done => None,
        }
    }
}
