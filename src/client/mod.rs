//! The Rust client: limiter calls, jobs, workers and middleware. It runs on tokio.
//!
//! ```
//! use paceline::client::{Claim, Client, Limit, Worker};
//!
//! # #[cfg(not(feature = "server"))] fn main() {}
//! # #[cfg(feature = "server")]
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let mut server = paceline::server::Server::start(Default::default()).await?;
//! # let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! # let address = &listener.local_addr()?.to_string();
//! # server.listen(listener)?;
//! let client = Client::connect(address).await?;
//!
//! // Take a token now, or wait in line for one.
//! let search = Claim::new("search").limit(Limit::per_second(100));
//! assert!(client.try_consume(&search).await?.allowed);
//! client.acquire(&search).await?;
//!
//! // Serve a handler, usually in another process.
//! let worker = Worker::new(&client).handler("add", async |(a, b): (i64, i64), _| Ok(a + b));
//! tokio::spawn(worker.run());
//!
//! // Run it over some items, paced by the same bucket.
//! let add = client.job::<i64>("add").claim(search);
//! let sums = add.map([(1, 2), (3, 4)]).gather().await.into_values()?;
//! assert_eq!(sums, [3, 7]);
//! # Ok(()) }
//! ```

mod batch_size;
mod batcher;
mod claims;
mod connect;
mod connection;
mod connector;
mod error;
mod layer;
mod lease;
mod limit;
mod limiter;
mod map;
mod payload;
mod reconnect;
mod resend;
mod responses;
mod stored;
mod streaming_call;
mod worker;

pub use claims::{Adjustment, Claim, Claims};
pub use connect::{Client, ClientBuilder};
pub use error::Error;
#[doc(hidden)]
pub use layer::Verdict;
pub use layer::{HoldSlots, HoldSlotsBody, HoldSlotsLayer, OnFailure, RateLimit, RateLimitLayer};
pub use lease::Lease;
pub use limit::{Limit, LimitSpec, ParseLimitError};
pub use limiter::{Acquire, Leased, TryConsume};
pub use map::{
    Failures, Item, ItemError, ItemErrorKind, ItemResult, Job, Map, Progress, Results, Retry, Wait,
};
pub use payload::{FromPayload, IntoPayload, Payload, PayloadError, Text};
pub use responses::{BucketState, Decision, Grant};
pub use stored::{JobState, JobStatus, Resume, StoredJob, StoredResults, Submit};
pub use worker::{Task, TaskError, Worker};
