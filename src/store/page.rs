//! The result of listing a store's buckets.

use crate::limit::KeyState;

/// One page of buckets, each with its key.
#[derive(Debug, Default)]
pub struct BucketPage {
    pub buckets: Vec<(String, KeyState)>,
    /// The token that requests the next page. It is empty on the last page.
    pub next_token: String,
}
