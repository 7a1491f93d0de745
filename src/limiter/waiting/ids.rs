//! How queues and waiters are identified.

/// Identifies a queue for as long as a reference to it is held. It is reused after that.
pub type QueueId = usize;

/// Identifies a waiter. An id is never reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WaiterId(pub(super) u64);
