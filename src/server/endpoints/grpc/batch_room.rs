//! Keeps the response to a batch under the size that gRPC clients accept.
//!
//! A response that a client rejects would lose tokens that were granted. So room for each answer is
//! set aside before anything is decided, and only `parts`, which a caller can do without, share the rest.

use prost::encoding::message::encoded_len_repeated;

use crate::{
    fault::Fault,
    proto::{BucketState, TryConsumeRequest},
    wire::sizes::{MAX_MESSAGE_BYTES, MAX_NAME_BYTES},
};

/// The largest answer, without its buckets and its lease's keys.
const ANSWER_BYTES: usize = 128;
/// The largest state of a bucket, without the text of its key and without its parts.
const BUCKET_BYTES: usize = 256;
/// The largest error. Its message quotes at most 120 bytes of the request, escaped.
const ERROR_BYTES: usize = 1200;
const PARTS_FIELD: u32 = 8;

/// The bytes that are left for `parts`.
pub struct BatchRoom(usize);

impl BatchRoom {
    /// The response to a single call always fits.
    pub const UNLIMITED: Self = Self(usize::MAX);

    /// Within a batch's other bounds, this fails only if it takes leases on very long keys.
    pub fn new(requests: &[TryConsumeRequest]) -> Result<Self, Fault> {
        let largest_answer = |request: &TryConsumeRequest| {
            let copies_of_key = 1 + usize::from(request.lease.is_some());
            let buckets = (request.claims.iter())
                .map(|claim| BUCKET_BYTES + copies_of_key * claim.key.len().min(MAX_NAME_BYTES));
            ERROR_BYTES.max(ANSWER_BYTES + buckets.sum::<usize>())
        };
        let left = MAX_MESSAGE_BYTES.checked_sub(requests.iter().map(largest_answer).sum());
        left.map(Self).ok_or_else(|| {
            Fault::invalid(
                "requests could need a response of over 4 MiB, as a lease repeats its keys: \
                 send fewer in one batch",
            )
        })
    }

    /// Counts the bucket's parts, or removes them if there is no room for them.
    pub fn fit(&mut self, bucket: &mut BucketState) {
        match (self.0).checked_sub(encoded_len_repeated(PARTS_FIELD, &bucket.parts)) {
            Some(left) => self.0 = left,
            None => bucket.parts.clear(),
        }
    }
}
