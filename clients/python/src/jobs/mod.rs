//! Jobs and workers. Each that runs is one background task, and reports to Python in batches of
//! events.

mod attempts;
mod background;
mod input;
mod local_job;
mod messages;
mod remote_job;
mod spec;
mod stored_job;
mod submission;
mod worker;

pub use local_job::LocalJob;
pub use remote_job::RemoteJob;
pub use stored_job::{ResultReader, StoredJob};
pub use submission::Submission;
pub use worker::Worker;
