//! Runs the stored jobs that have work.
//!
//! 1. `supervisor.rs` polls the store, and starts a task for each job that needs attention.
//! 2. That task, in `task.rs`, deletes the job, marks it idle, queues it, or runs it.
//! 3. `job_run.rs` has `supply.rs` pass items from `feeder.rs` to the dispatcher, and passes the
//!    results to `saver.rs`.
//!
//! Every write expects the progress that the writer last saw. So of two servers that both believe
//! that they run a job, only one can ever write.

mod feeder;
mod item_memory;
mod job_run;
mod lease;
mod own_limit;
mod runners;
mod saver;
mod supervisor;
mod supply;
mod task;

pub use runners::Runners;
pub use supervisor::supervise;
