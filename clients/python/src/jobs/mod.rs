//! Jobs and workers. Each runs as one background task, and reports to Python in batches of events.

mod attempts;
mod background;
mod input;
mod local_job;
mod messages;
mod remote_job;
mod spec;
mod worker;

pub use local_job::LocalJob;
pub use remote_job::RemoteJob;
pub use worker::Worker;
