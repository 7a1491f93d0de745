//! Makes a record of each text between NULs, unless it is empty.

use std::collections::VecDeque;

use super::record::{BadRecord, Place, Record, RecordBuffer, Splitter, Warn};
use crate::text::{Chunk, is_line_end};

pub struct NulSeparated {
    partial: RecordBuffer,
    entries: u64,
    /// The records of one chunk.
    ready: VecDeque<Record>,
    warn: Warn,
}

impl NulSeparated {
    pub fn new(warn: Warn) -> Self {
        Self {
            partial: RecordBuffer::default(),
            entries: 0,
            ready: VecDeque::new(),
            warn,
        }
    }

    fn end_entry(&mut self, encoding: &str) {
        self.entries += 1;
        if !self.partial.bytes().is_empty() {
            let text = self.partial.take(encoding).map_err(|bad| match bad {
                // With --encoding, a command would get a name that no file has.
                BadRecord::Malformed(why) => {
                    BadRecord::Malformed(why + "; if it is a file's name, rename the file")
                }
                too_long => too_long,
            });
            let place = Place::Entry(self.entries);
            self.ready.push_back(Record { place, text });
        }
    }
}

impl Splitter for NulSeparated {
    fn push(&mut self, chunk: Chunk<'_>) {
        for piece in chunk.utf8.split_inclusive(|&byte| byte == 0) {
            let text = piece.strip_suffix(&[0]);
            self.partial.extend(text.unwrap_or(piece));
            if text.is_some() {
                self.end_entry(chunk.encoding);
            }
        }
        // `echo` and editors add a line ending after the last NUL.
        let rest = self.partial.bytes();
        if chunk.is_last && !rest.iter().copied().all(is_line_end) {
            if self.entries == 0 && rest.contains(&b'\n') {
                (self.warn)(
                    "the input has no NUL, so all its lines are one item: leave out --null for an item a line",
                );
            }
            self.end_entry(chunk.encoding);
        }
    }

    fn pop(&mut self) -> Option<Result<Record, String>> {
        self.ready.pop_front().map(Ok)
    }
}
