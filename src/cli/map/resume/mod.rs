//! Decides which results of an earlier run can be kept, and records what a later run needs for that.

mod compaction;
mod comparison;
mod file;
mod format_1;

pub use compaction::CompactedOutput;
pub use comparison::{compare, unwritable};
pub use file::{NewFile, Recorder, Stored};
