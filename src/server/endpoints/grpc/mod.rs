//! The `paceline.v1.Paceline` and `paceline.v1.StoredJobs` services.

mod batch_room;
mod deadline;
mod decisions;
mod framing;
pub mod generated;
mod map_jobs;
mod read_budget;
mod read_call;
mod requests;
mod service;
mod single_claim;
mod state_encoding;
mod store_calls;
mod stored_jobs;
mod stream;
mod unsent_leases;
mod work;

pub use decisions::{Call, DecisionService};
pub use framing::finish;
pub use generated::{paceline_server::PacelineServer, stored_jobs_server::StoredJobsServer};
pub use map_jobs::JobStream;
pub use service::{PacelineService, Reply, ResponseFuture};
pub use stored_jobs::StoredJobsService;
pub use stream::StreamServer;
pub use work::WorkerStream;
