//! The size limits that docs/errors.md lists. The bounds on rates and capacities are in `bucket`.

use std::time::Duration;

const MIB: usize = 1 << 20;

/// The maximum length of a key, item id, handler, name or error type.
pub const MAX_NAME_BYTES: usize = 1024;
/// A pairing token must be too long to guess.
pub const MIN_PAIRING_TOKEN_BYTES: usize = 16;
/// A worker's error message is truncated to this length.
pub const MAX_ERROR_MESSAGE_BYTES: usize = 8 * 1024;
/// The maximum number of claims or adjustments in a call, job or item.
pub const MAX_CLAIMS: usize = 32;
pub const MAX_LEASE_ID_BYTES: usize = 64;
pub const MAX_JOB_ID_BYTES: usize = 128;
pub const DEFAULT_LEASE_TTL: Duration = Duration::from_secs(30);
pub const MIN_LEASE_TTL: Duration = Duration::from_millis(100);
pub const MAX_LEASE_TTL: Duration = Duration::from_secs(24 * 3600);
/// This and the next also bound the leases to renew or release in one call, and their keys.
pub const MAX_BATCH_REQUESTS: usize = 1000;
pub const MAX_BATCH_CLAIMS: usize = 2000;
/// This leaves room for the rest of a message under [`MAX_MESSAGE_BYTES`].
pub const MAX_PAYLOAD_BYTES: usize = 3 * MIB;
/// The maximum size of a unary request, and of any message from the server. It is the largest
/// message that gRPC clients accept by default.
pub const MAX_MESSAGE_BYTES: usize = 4 * MIB;
/// The maximum size of a message to the server on a stream.
pub const MAX_STREAM_MESSAGE_BYTES: usize = 16 * MIB;
/// A page of this many buckets, with the longest keys and the most limits, takes under 4 MiB.
pub const MAX_PAGE_SIZE: u32 = 1000;
pub const DEFAULT_WINDOW: u32 = 4096;
pub const MAX_WINDOW: u32 = 1_000_000;
pub const MAX_SLOTS: u32 = 100_000;
/// The maximum number of handlers for one worker, and of error types in a retry filter. Both lists
/// are searched for each task.
pub const MAX_NAMES: usize = 1024;

/// The largest flow-control window that HTTP/2 allows. Clients use it for the connection, so that a
/// stream that is not being read blocks no other. h2 also counts each small unread frame against
/// half of it, and closes the connection when that runs out.
pub const MAX_HTTP2_WINDOW_BYTES: u32 = (1 << 31) - 1;

/// Returns as much of a text as fits in [`MAX_NAME_BYTES`].
pub fn shortened_name(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_NAME_BYTES)]
}
