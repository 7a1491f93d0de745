//! Stored jobs, which the server keeps and runs whether or not their caller stays connected.

mod batches;
mod calls;
mod handle;
mod placeholder;
mod position;
mod results;
mod status;
mod submit;

pub use handle::{Resume, StoredJob};
pub use results::StoredResults;
pub use status::{JobState, JobStatus};
pub use submit::Submit;
