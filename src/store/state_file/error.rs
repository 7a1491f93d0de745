//! The reasons why a state file cannot be loaded.

use std::io;

/// An error from reading a state file. Each message is worded to follow "the state file PATH".
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("is not a paceline state file: pass another path to --state-file")]
    NotAStateFile,
    #[error(
        "has format version {found}, and this paceline reads only up to version {supported}: \
         run a newer paceline, or move the file away to start with full buckets"
    )]
    NewerVersion { found: u32, supported: u32 },
    #[error("is damaged ({0}): restore a copy, or move it away to start with full buckets")]
    Damaged(&'static str),
    #[error("cannot be read: {0}")]
    Io(io::Error),
}
