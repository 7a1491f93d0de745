//! The `paceline.v1.Paceline` service.

mod batch_room;
mod deadline;
mod framing;
pub mod generated;
mod map_jobs;
mod requests;
mod service;
mod state_encoding;
mod stream;
mod try_consume;
mod unsent_leases;
mod work;

pub use framing::finish;
pub use generated::paceline_server::PacelineServer;
pub use map_jobs::JobStream;
pub use service::{PacelineService, Reply, ResponseFuture};
pub use stream::StreamServer;
pub use try_consume::TryConsumeService;
pub use work::WorkerStream;
