//! The records that every input format is split into.

use std::{fmt, sync::Arc};

use crate::{
    text::{Chunk, Line, TextError},
    wire::sizes::MAX_STREAM_MESSAGE_BYTES,
};

/// No more of a record is kept in memory. It leaves room for the largest payload in base64, or with
/// JSON escapes.
pub const MAX_RECORD_BYTES: usize = MAX_STREAM_MESSAGE_BYTES;

/// Shows the user a warning about the input.
pub type Warn = Arc<dyn Fn(&str) + Send + Sync>;

/// Splits a text in one format into records.
pub trait Splitter: Send {
    /// Adds text. It is called only after `pop` has returned `None`.
    fn push(&mut self, chunk: Chunk<'_>);

    /// Returns the next complete record. An error says why the rest of the input cannot be read.
    fn pop(&mut self) -> Option<Result<Record, String>>;
}

/// The text of one item.
#[derive(Debug, PartialEq)]
pub struct Record {
    pub place: Place,
    pub text: Result<String, BadRecord>,
}

impl From<Line<'_>> for Record {
    fn from(line: Line<'_>) -> Self {
        Self {
            place: Place::Line(line.number),
            text: line.text.map(String::from).map_err(|error| match error {
                TextError::Malformed { encoding, .. } => BadRecord::wrong_encoding(encoding),
                _ => BadRecord::TooLong,
            }),
        }
    }
}

/// Where a record starts. Every number starts at 1.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Place {
    Line(u64),
    /// An element of a JSON array, which may share its line with others.
    Element {
        number: u64,
        line: u64,
    },
    /// A position among NUL-separated texts.
    Entry(u64),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(line) => write!(f, "line {line}"),
            Self::Element { number, line } => write!(f, "element {number} on line {line}"),
            Self::Entry(number) => write!(f, "entry {number}"),
        }
    }
}

/// Why a record has no text.
#[derive(Debug, PartialEq)]
pub enum BadRecord {
    /// It is over [`MAX_RECORD_BYTES`].
    TooLong,
    /// The message continues a sentence that starts with the record's place.
    Malformed(String),
}

impl BadRecord {
    pub fn wrong_encoding(encoding: &str) -> Self {
        Self::Malformed(wrong_encoding(encoding))
    }
}

pub fn wrong_encoding(encoding: &str) -> String {
    format!(
        "is not valid {encoding}: save the text as UTF-8, or name its encoding, as in --encoding windows-1252"
    )
}

/// Collects one record's bytes, and drops those that show only that it is too long.
#[derive(Default)]
pub struct RecordBuffer(Vec<u8>);

impl RecordBuffer {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        let room = MAX_RECORD_BYTES + 1 - self.0.len();
        self.0.extend_from_slice(&bytes[..bytes.len().min(room)]);
    }

    /// Returns the text, and empties the buffer.
    pub fn take(&mut self, encoding: &str) -> Result<String, BadRecord> {
        let bytes = std::mem::take(&mut self.0);
        if bytes.len() > MAX_RECORD_BYTES {
            return Err(BadRecord::TooLong);
        }
        String::from_utf8(bytes).map_err(|_| BadRecord::wrong_encoding(encoding))
    }
}
