//! Reads a stored job's results (S5 in docs/rules.md). A reader uses only the store, so it never
//! slows the job.

mod batches;
mod cursor;
mod reader;

pub use reader::Reader;
