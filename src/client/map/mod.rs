//! Runs a handler over items. If the server is lost, the job continues on a new MapJobs call.

mod item;
mod job;
mod progress;
mod results;
mod settings;
mod stream;
mod window;

pub use item::{Item, ItemError, ItemErrorKind, ItemResult};
pub use job::{Job, Retry};
pub use progress::{Progress, Wait};
pub use results::{Failures, Results};
pub(super) use settings::JobSettings;
pub use stream::Map;
