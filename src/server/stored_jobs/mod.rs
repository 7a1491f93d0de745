//! Stored jobs: rules S1 to S8 in docs/rules.md.
//!
//! The job store is the source of truth. Calls read and write it, and never talk to the dispatcher.
//! `run/` takes each job that has work from the store, and is then one more caller of the
//! dispatcher. Nothing is shown or acknowledged before the store has it.
//!
//! Start reading at `format.rs` and `job.rs`, and then `service.rs`.

mod followers;
mod format;
mod items;
mod job;
mod monitor;
mod owner;
mod page;
mod read;
mod run;
mod service;
mod store;
mod submit;

pub use monitor::Monitor;
pub use owner::require_access;
pub use read::Reader;
pub use service::{Settings, StoredJobs};
pub use submit::Submission;
