//! A server with callers and workers around it. Times are milliseconds since it started.

mod assertions;
mod job;
mod leases;
mod messages;
mod server;
mod time;
mod worker;

pub use assertions::{assert_paced, code_and_reason};
pub use job::{Job, kinds_and_attempts};
pub use leases::lease;
pub use messages::*;
pub use paceline::proto::*;
pub use server::{TestServer, Waiter, failed_at, granted_at};
pub use time::{deliver_messages, sleep};
pub use worker::{Reply, Worker, echo_after};
