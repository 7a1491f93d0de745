//! One job.
//!
//! Each of its items is in exactly one place at a time. An item moves through them in this order,
//! and a retry goes back to waiting:
//!
//! | Place | The item is |
//! |---|---|
//! | `window.rs` | received, but does not fit in the job's window yet |
//! | `waiting.rs`, in one of `lanes.rs` | waiting for a slot and for tokens |
//! | `running.rs` | on a worker |
//! | `backoff.rs` | waiting for the delay before its retry |
//! | `outbox.rs` | a result that the caller has not read yet |
//!
//! `lifecycle.rs` moves items between those places.

mod abort_reasons;
mod allowance;
mod backoff;
mod item;
mod lane_items;
mod lanes;
mod lifecycle;
mod other_handlers;
mod outbox;
mod progress;
mod running;
mod status;
mod sweep;
mod timers;
mod waiting;
mod window;

pub use allowance::{Allowance, Deadline};
pub use lifecycle::Job;
pub use progress::progress_of_new_job;
pub use status::{Interest, JobStatus};
pub use sweep::ClaimsCheck;
pub use window::ResultBatch;
