//! Makes a record of each text between NULs, unless it is empty.

use std::collections::VecDeque;

use super::record::{Place, Record, RecordBuffer, Splitter, Warn, is_line_end};
use crate::text::Chunk;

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
            self.ready.push_back(Record {
                place: Place::Entry(self.entries),
                text: self.partial.take(encoding),
            });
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
