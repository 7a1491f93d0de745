//! A stored job's state and counts.

use std::time::SystemTime;

use crate::{
    Reason,
    client::{Progress, Wait},
    proto,
};

/// What the server reported about a stored job.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct JobStatus {
    /// The job's id.
    pub id: String,
    /// The handler that runs its items.
    pub handler: String,
    /// The job's label, or an empty string if it has none.
    pub name: String,
    /// Whether the job is running, stopped or done.
    pub state: JobState,
    /// Why the job is stopped, if it is and this version knows the reason.
    pub stop_reason: Option<Reason>,
    /// The number of items stored so far.
    pub received: u64,
    /// The job's counts. Their `total` is known once the input is complete.
    pub progress: Progress,
    /// When the job was created.
    pub created_at: SystemTime,
    /// When the server will delete the job. It is `None` while the job has work to do.
    pub expires_at: Option<SystemTime>,
}

/// The states of a stored job.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum JobState {
    /// The job has items to run, or more are to come.
    Running,
    /// The job runs nothing until it is resumed.
    Stopped,
    /// The input is complete, and every item has a result. Some may have failed.
    Done,
}

impl JobStatus {
    pub(super) fn decode(job: Option<proto::StoredJob>) -> Self {
        let job = job.unwrap_or_default();
        let state = match job.state() {
            proto::JobState::Running | proto::JobState::Unspecified => JobState::Running,
            proto::JobState::Stopped => JobState::Stopped,
            proto::JobState::Done => JobState::Done,
        };
        let spec = job.spec.unwrap_or_default();
        let progress = job.progress.unwrap_or_default();
        Self {
            id: job.id,
            handler: spec.handler,
            name: spec.name,
            state,
            stop_reason: Reason::from_name(&job.stop_reason),
            received: progress.received,
            progress: Progress {
                total: progress.input_complete.then_some(progress.received),
                succeeded: progress.succeeded,
                failed: progress.failed,
                running: progress.running,
                retries: progress.retries,
                waiting_for: Wait::decode(progress.waiting_for()),
                other_handlers: progress.other_handlers,
                outage_reason: None,
            },
            created_at: decode_time(job.create_time).unwrap_or(SystemTime::UNIX_EPOCH),
            expires_at: decode_time(job.expire_time),
        }
    }
}

fn decode_time(time: Option<prost_types::Timestamp>) -> Option<SystemTime> {
    time?.try_into().ok()
}
