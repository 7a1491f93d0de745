//! A job's progress reports.

use crate::proto::WaitReason;

/// A job's counts, which carry over reconnections.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The number of items. It is known once the input has ended, or if the input reports its
    /// length.
    pub total: Option<u64>,
    /// The number of items that succeeded.
    pub succeeded: u64,
    /// The number of items that failed.
    pub failed: u64,
    /// The number of attempts that are running now.
    pub running: u32,
    /// The number of attempts beyond each item's first.
    pub retries: u64,
    /// Why no more attempts are starting.
    pub waiting_for: Option<Wait>,
    /// While the job waits for a worker, the handlers that do have one. A long list is cut off.
    pub other_handlers: Vec<String>,
    /// While the job waits for the server, the reason that the server gave, if any.
    pub(crate) outage_reason: Option<crate::Reason>,
}

/// What a job is waiting for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Wait {
    /// The server is unavailable, and the client is reconnecting.
    Server,
    /// No worker has registered the handler.
    Worker,
    /// Every slot, or the job's concurrency, is in use.
    Slot,
    /// A bucket does not have enough tokens.
    Tokens,
    /// A bucket or the job is paused.
    Pause,
    /// Failed items are waiting for their retry.
    Backoff,
    /// Results are not being read.
    Reader,
}

impl Wait {
    pub(crate) fn decode(reason: WaitReason) -> Option<Self> {
        Some(match reason {
            WaitReason::Unspecified => return None,
            WaitReason::Worker => Self::Worker,
            WaitReason::Slot => Self::Slot,
            WaitReason::Tokens => Self::Tokens,
            WaitReason::Pause => Self::Pause,
            WaitReason::Backoff => Self::Backoff,
            WaitReason::Reader => Self::Reader,
        })
    }
}
