//! A task that occupies a worker's slot.

use crate::{
    bucket::Time,
    dispatch::{
        claimed_buckets::ClaimedBuckets,
        ids::{HandlerId, JobId, PeerId, TaskId},
    },
    limiter::waiting::HeldSlots,
};

pub struct Attempt {
    pub origin: Origin,
    pub started: Time,
    /// When the task times out or, once it is cancelled, when it loses its slot.
    pub deadline: Option<Time>,
    /// The item may be crashing workers, so it must not share one with another such item.
    pub is_isolated: bool,
    /// The task's job no longer wants the answer.
    pub is_cancelled: bool,
    /// The slots of concurrency limits, which are freed when the attempt is dropped.
    pub _slots: Option<Box<HeldSlots>>,
}

/// Who gets a task's answer.
pub enum Origin {
    Job(JobId, ClaimedBuckets),
    Peer(PeerTask),
}

/// A task from a job on another server.
#[derive(Clone, Copy)]
pub struct PeerTask {
    pub peer: PeerId,
    /// The peer's own id for the task.
    pub task_id: TaskId,
    pub handler: HandlerId,
    pub priority: i32,
}
