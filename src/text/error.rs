//! The errors from decoding text.

use std::io;

/// The reason why a line, or a whole text, cannot be read. Line numbers start at 1.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum TextError {
    #[error("line {line} is not valid {encoding}: save the text as UTF-8")]
    Malformed { line: u64, encoding: &'static str },
    #[error("line {line} is over {max_bytes} bytes: shorten it")]
    TooLong { line: u64, max_bytes: usize },
    #[error("line 1 looks like {0}: save the text as UTF-8")]
    Unsupported(&'static str),
    #[error("it is {0}")]
    NotText(&'static str),
}

impl From<TextError> for io::Error {
    fn from(error: TextError) -> Self {
        Self::new(io::ErrorKind::InvalidData, error)
    }
}
