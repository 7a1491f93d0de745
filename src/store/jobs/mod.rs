//! Storage for stored jobs: one interface, and its implementation on SQLite. The one on Redis is in
//! `redis/jobs/`.
//!
//! Storage does not read what it keeps. A job is a definition, three small parts that are replaced
//! by compare-and-set, and numbered blocks. `server/stored_jobs/` gives those their meaning.

pub mod checksum;
mod sqlite;
mod storage;
#[cfg(test)]
mod tests;

pub use sqlite::SqliteJobs;
pub use storage::{
    Block, BlockKind, BlockQuery, Definition, FORMAT_VERSION, JobKey, JobRow, JobStorage,
    MAX_LISTED_BYTES, Parts, Poll, Polled, RowState, Schedule, Usage, Write, Written,
};
