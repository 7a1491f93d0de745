//! Reads text files: UTF-8 with or without a byte-order mark, UTF-16 with one, or an encoding that
//! the user names. Lines may end with LF, CRLF or CR.

mod decoder;
mod encoding;
mod error;
mod line_counter;
mod line_reader;
#[cfg(test)]
mod tests;

use std::io;

pub use line_reader::{Line, LineReader};
#[cfg(feature = "cli")]
pub use {
    decoder::{Chunk, Decoder},
    encoding::Unmarked,
    error::TextError,
    line_counter::{LineCounter, is_line_end},
    line_reader::{BOM, LineSplitter},
};

/// Decodes a whole file, and ends every line with `\n`. An error names the first bad line.
pub fn decode(bytes: &[u8]) -> io::Result<String> {
    let mut reader = LineReader::new(bytes, usize::MAX);
    let mut whole = String::with_capacity(bytes.len());
    let mut append = |line: Line<'_>| {
        whole.extend([line.text?, "\n"]);
        Ok(())
    };
    while reader.read(&mut append)? {}
    Ok(whole)
}
