//! Stored jobs in a SQLite file, for one server. All I/O is done on blocking threads.

mod cleanup;
mod faults;
mod file;
mod jobs;
mod readers;
mod reads;
mod space;
mod writer;
mod writes;

pub use jobs::SqliteJobs;
