//! The values in the job store: protobuf messages, each followed by a checksum.
//!
//! The field numbers are part of the format, and must not change. A job's definition is its
//! `JobSpec`. Times are in microseconds since the Unix epoch, on the store's clock.

use bytes::Bytes;
use prost::Message;

use crate::{
    fault::{Fault, Reason},
    proto::ItemResult,
    store::{jobs::checksum, state_file::StoredUsage},
};

/// A block of items or results ends before it exceeds this, unless it has only one. Small blocks keep
/// reads cheap, and large ones save rows.
pub const MAX_BLOCK_BYTES: usize = 64 * 1024;
/// Blocks of items and of results have their list in the field with this number.
pub const LIST_FIELD: u32 = 1;

#[derive(Clone, Message)]
pub struct Input {
    #[prost(uint64, tag = "1")]
    pub received: u64,
    #[prost(bool, tag = "2")]
    pub is_complete: bool,
    #[prost(uint64, tag = "3")]
    pub changed_at: u64,
}

/// What callers have asked for. The counts let the server that runs the job notice each request.
#[derive(Clone, Message)]
pub struct Control {
    #[prost(bool, tag = "1")]
    pub is_stopped: bool,
    #[prost(uint64, tag = "2")]
    pub stops: u64,
    #[prost(uint64, tag = "3")]
    pub resumes: u64,
    /// The number of resumes with `retry_failed`.
    #[prost(uint64, tag = "4")]
    pub retry_rounds: u64,
    /// When the job was created or last resumed.
    #[prost(uint64, tag = "5")]
    pub started_at: u64,
    #[prost(uint64, tag = "6")]
    pub changed_at: u64,
}

#[derive(Clone, Message)]
pub struct Progress {
    /// This is random, so that a server can tell whether a write that got no reply was applied.
    #[prost(fixed64, tag = "1")]
    pub write_id: u64,
    /// These two are the counts in [`Control`] that the other fields take into account.
    #[prost(uint64, tag = "2")]
    pub resumes: u64,
    #[prost(uint64, tag = "3")]
    pub retry_rounds: u64,
    /// Why the server has stopped the job, if it has.
    #[prost(string, tag = "4")]
    pub stop_reason: String,
    #[prost(uint64, tag = "5")]
    pub succeeded: u64,
    #[prost(uint64, tag = "6")]
    pub failed: u64,
    #[prost(uint64, tag = "7")]
    pub failed_since_resume: u64,
    #[prost(uint64, tag = "8")]
    pub retries: u64,
    /// Blocks of results are numbered from zero, in the order in which they were saved.
    #[prost(uint64, tag = "9")]
    pub result_blocks: u64,
    /// The failed results in the blocks below this number have been dropped by `retry_failed`.
    #[prost(uint64, tag = "10")]
    pub failures_dropped_below: u64,
    /// Every item below this index has a result.
    #[prost(uint64, tag = "11")]
    pub finished_below: u64,
    /// No page from this number on has been written.
    #[prost(uint64, tag = "12")]
    pub pages_end: u64,
    /// When the job last got a result, or was stopped by the server.
    #[prost(uint64, tag = "13")]
    pub changed_at: u64,
    #[prost(message, optional, tag = "14")]
    pub own_limit: Option<OwnLimit>,
    #[prost(message, optional, tag = "15")]
    pub activity: Option<Activity>,
    /// When the pause that a worker has asked for ends.
    #[prost(uint64, tag = "16")]
    pub paused_until: u64,
}

/// The state of a job's own `rate_limit`.
#[derive(Clone, Message)]
pub struct OwnLimit {
    #[prost(message, repeated, tag = "1")]
    pub usages: Vec<StoredUsage>,
    #[prost(uint64, tag = "2")]
    pub pause_nanos: u64,
    #[prost(uint64, tag = "3")]
    pub saved_at: u64,
    /// Up to this many attempts may have started since it was saved.
    #[prost(uint64, tag = "4")]
    pub reserved: u64,
}

/// What a job is doing, for the servers that don't run it. The fields are those of the API's `Progress`.
#[derive(Clone, PartialEq, Message)]
pub struct Activity {
    #[prost(uint32, tag = "1")]
    pub running: u32,
    #[prost(int32, tag = "2")]
    pub waiting_for: i32,
    #[prost(string, repeated, tag = "3")]
    pub other_handlers: Vec<String>,
}

/// All of a block's results are for the items of one page.
#[derive(Message)]
pub struct ResultBlock {
    #[prost(message, repeated, tag = "1")]
    pub results: Vec<ItemResult>,
}

/// See `page.rs`.
#[derive(Clone, Message)]
pub struct PageEntries {
    #[prost(uint64, repeated, tag = "1")]
    pub entries: Vec<u64>,
}

pub fn encode(message: &impl Message) -> Bytes {
    checksum::append(message.encode_to_vec())
}

pub fn decode<M: Message + Default>(value: &[u8]) -> Result<M, Fault> {
    let contents = checksum::verify(value).ok_or_else(damaged)?;
    M::decode(contents).map_err(|_| damaged())
}

pub fn damaged() -> Fault {
    let message = "a part of the job is damaged or missing in the job store: \
                   restore a backup, or delete the job and submit it again";
    Fault::new(Reason::JobDamaged, message)
}
