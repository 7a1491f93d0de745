//! Storage for bucket balances: in memory, optionally saved to a state file, or in Redis. `jobs/`
//! has the storage for stored jobs.
//!
//! A store's main job is to apply a transaction, which is a few operations on different buckets
//! that succeed or are refused together. Operations and outcomes are plain values, and the
//! scheduler sends a request and handles its outcome separately, so a store may be remote, slow and
//! able to fail.

mod assignment;
mod file_lock;
pub mod jobs;
mod key;
mod lease;
mod memory;
mod operation;
mod page;
pub mod redis;
pub mod state_file;

pub use assignment::{Assignment, PatternId};
pub use key::Key;
pub use lease::{Holder, Lease, LeaseOnKeys, LeaseOwner, LeaseRecord};
pub use memory::{KeyCopy, MemoryStore, SavedLease};
pub use operation::{Change, Op, Outcome, Reading, RemoteRank};
pub use page::BucketPage;
