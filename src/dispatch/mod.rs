//! Jobs and workers: a state machine that does no I/O and is passed the time.
//!
//! - A job's waiting items that claim the same keys form a lane. Only a lane's first item competes
//!   for a slot and for tokens.
//! - A free slot goes to the job with the highest priority. Among equals, it goes to the one that
//!   started an attempt least recently.
//! - Tokens are taken only after a slot is reserved, so they are spent when the task is sent.
//!
//! Start reading at `scheduler.rs`. `peers/` and `relay/` matter only when servers share Redis.

mod answer;
mod budget;
mod claimed_buckets;
mod ids;
mod job;
mod jobs;
mod lost_workers;
mod pairing;
mod peers;
mod pool;
pub mod relay;
mod resources;
mod retry;
mod scheduler;
mod spec;
mod stats;
#[cfg(test)]
mod tests {
    mod bounded_work;
    mod simulation;
}
mod worker_events;

pub use answer::{Answer, Failure, Outcome};
pub use ids::{JobId, WorkerId};
pub use job::{Allowance, ClaimsCheck, Deadline, Interest, JobStatus, ResultBatch};
pub use pairing::Pairing;
pub use pool::{Assignment, WorkerCommands};
pub use retry::Retry;
pub use scheduler::{Bounds, Scheduler};
pub use spec::{Item, JobSpec, ReceivedItem, Registration};
pub use stats::{AttemptOutcome, Totals, WorkerLoad};
