//! Reads format 1 of the resume file, which has one hash of all the items that were read.

use serde::Deserialize;
use sha2::{Digest, Sha256};

use crate::cli::input::Record;

#[derive(Deserialize)]
pub struct WholeInputHash {
    pub items: u64,
    /// Whether the input ended after `items` items.
    pub complete: bool,
    /// A hash of the items' lines, each followed by a newline. An unreadable line is hashed as the
    /// byte FF.
    sha256: String,
    #[serde(skip)]
    seen: Sha256,
}

impl WholeInputHash {
    pub fn add(&mut self, index: u64, record: &Record) {
        if index < self.items {
            let text = record.text.as_ref().map(String::as_bytes);
            self.seen.update(text.unwrap_or(b"\xFF"));
            self.seen.update(b"\n");
        }
    }

    /// Returns whether the records that were added start with the same items.
    pub fn matches(self) -> bool {
        let digest = self.seen.finalize();
        self.sha256 == String::from_iter(digest.iter().map(|byte| format!("{byte:02x}")))
    }
}
