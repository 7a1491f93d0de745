//! The store that keeps buckets in Redis, where any number of servers share them.
//!
//! A transaction passes through these modules in order:
//!
//! 1. `redis_store` adds the prefix from `names` to its keys.
//! 2. `batcher` passes it to `router`, which puts it in the `slot_queue` of its hash slot.
//! 3. `batch` applies all that the queue has collected, and `script_call` encodes that.
//! 4. `script_runner` runs the script in `lua/` on the `node` that `topology` names for the slot.
//! 5. `script_reply` decodes each transaction's outcome.
//!
//! `split` divides a transaction whose keys cannot be in one call of the script.

mod address;
mod batch;
mod batcher;
mod connection;
mod faults;
mod hash_slot;
mod jobs;
mod key_scan;
mod names;
mod node;
mod node_monitor;
mod packed_limits;
mod primary_locator;
mod pubsub;
mod redis_store;
mod reply;
mod retry_queue;
mod router;
mod script;
mod script_call;
mod script_reply;
mod script_runner;
mod sentinels;
mod slot_queue;
mod split;
#[cfg(test)]
#[allow(dead_code, reason = "the system tests use the rest")]
#[path = "../../../tests/system/support/redis.rs"]
pub mod test_server;
#[cfg(test)]
mod tests;
mod tls;
mod topology;
mod topology_source;

pub use address::Address;
pub use faults::is_store_failure;
pub use jobs::RedisJobs;
pub use node::Health;
pub use pubsub::{PubSub, Received};
pub use redis_store::RedisStore;
pub use reply::PendingOutcome;
pub use tls::TlsSettings;
