//! What the wait queues tell the owners of waiters.

use super::{grant::Grant, groups::GroupMember, ids::WaiterId};
use crate::{bucket::Time, fault::Fault, limiter::Readings};

pub enum Event {
    /// A call got its tokens, or never will.
    CallFinished(WaiterId, Result<Readings, Fault>),
    Member(WaiterId, GroupMember, MemberEvent),
}

/// What happened to a grouped waiter.
pub enum MemberEvent {
    /// Its tokens should be available, so its job can call `WaitQueues::try_take`.
    Ready,
    /// It has to wait for its tokens. If `keep_slot_until` is set, the waiter lost its tokens while
    /// its job waited for a slot, and is next in the queue. The job should then keep the slot.
    Waiting {
        keep_slot_until: Option<Time>,
    },
    Granted(Box<Grant>),
    Failed(Fault),
}

impl MemberEvent {
    pub fn into_grant(self) -> Option<Box<Grant>> {
        match self {
            Self::Granted(grant) => Some(grant),
            _ => None,
        }
    }
}
