//! The wait queues: a state machine that does no I/O and is passed the time.
//!
//! Waiters are served by priority, then by arrival. A waiter holds no tokens until it gets all of
//! them at once. Four rules keep that fair and cheap:
//!
//! - Each bucket has a wait queue. A waiter that claims several buckets is in one queue only: that
//!   of the bucket for which it has to wait longest.
//! - Only the waiters at the front of a queue are examined. One whose longest wait is now for
//!   another bucket moves to that bucket's queue, and keeps its rank.
//! - A waiter at the front reserves tokens in its other buckets just before it is due. Without
//!   reservations, a caller that claims two busy buckets would never be served.
//! - Each queue caches its bucket's state, and waits are computed from the cache. The store only
//!   gets requests that should succeed, and its responses correct the cache.
//!
//! A wait for a slot has no known end, so such a waiter reserves nothing, except as `passed_over.rs`
//! says.
//!
//! There are two kinds of waiter. An `Acquire` call takes its tokens as soon as they are there. A
//! grouped waiter stands for a job's item, which also needs a worker's slot: it is reported as
//! ready, and takes its tokens when the job has a slot for it.
//!
//! Start reading at `wait_queues.rs`. The `remote_` files matter only when servers share Redis.

mod attempt_slots;
mod cached_bucket;
mod due_queues;
mod estimate;
mod events;
mod front;
mod grant;
mod groups;
mod ids;
mod need;
mod passed_over;
mod plan;
mod queue;
mod queue_table;
mod rank;
mod refresh;
mod remote_queue_state;
mod remote_reservation;
mod remote_stall;
mod reservations;
mod sorted_waiters;
mod store_request;
mod wait_queues;
mod waiter;
mod waiters;

pub use attempt_slots::HeldSlots;
pub use events::{Event, MemberEvent};
pub use grant::Grant;
pub use groups::GroupMember;
pub use ids::{QueueId, WaiterId};
pub use queue_table::QueueTable;
pub use store_request::StoreRequest;
pub use wait_queues::WaitQueues;
