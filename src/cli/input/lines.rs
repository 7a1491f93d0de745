//! Makes a record of each line that is not blank.

use std::collections::VecDeque;

use super::record::{MAX_RECORD_BYTES, Record, Splitter, Warn};
use crate::text::{Chunk, LineSplitter};

/// What to do about a NUL byte, which suggests that `--null` was forgotten.
#[derive(Clone, Copy, PartialEq)]
pub enum OnNul {
    Ignore,
    Warn,
    Refuse,
}

pub struct Lines {
    splitter: LineSplitter,
    /// The records of one chunk.
    ready: VecDeque<Result<Record, String>>,
    on_nul: OnNul,
    warn: Warn,
}

impl Lines {
    pub fn new(on_nul: OnNul, warn: Warn) -> Self {
        Self {
            splitter: LineSplitter::new(MAX_RECORD_BYTES),
            ready: VecDeque::new(),
            on_nul,
            warn,
        }
    }

    fn split(&mut self, chunk: Chunk<'_>) {
        self.splitter.push(chunk, |line| {
            if !line.text.as_ref().is_ok_and(|text| text.trim().is_empty()) {
                self.ready.push_back(Ok(line.into()));
            }
        });
    }
}

impl Splitter for Lines {
    fn push(&mut self, chunk: Chunk<'_>) {
        let nul = match self.on_nul {
            OnNul::Ignore => None,
            OnNul::Warn | OnNul::Refuse => chunk.utf8.iter().position(|&byte| byte == 0),
        };
        let Some(nul) = nul else {
            return self.split(chunk);
        };
        let (before, utf8) = chunk.utf8.split_at(nul);
        self.split(Chunk {
            utf8: before,
            is_last: false,
            ..chunk
        });
        let message = format!(
            "line {} contains a NUL byte: if NULs separate the items, as with `find -print0`, pass --null (-0)",
            self.splitter.current_line()
        );
        if self.on_nul == OnNul::Refuse {
            // The lines before it may be pieces of a file name.
            self.ready = [Err(message)].into();
        } else {
            (self.warn)(&message);
            self.on_nul = OnNul::Ignore;
            self.split(Chunk { utf8, ..chunk });
        }
    }

    fn pop(&mut self) -> Option<Result<Record, String>> {
        self.ready.pop_front()
    }
}
