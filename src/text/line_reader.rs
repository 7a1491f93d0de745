//! Splits a text into lines in bounded memory, and yields each as soon as it is complete.

use std::{
    io::{self, Read},
    mem,
};

use super::{
    decoder::{Chunk, Decoder},
    encoding::Unmarked,
    error::TextError,
};

pub const BOM: &[u8] = "\u{FEFF}".as_bytes();

pub struct Line<'a> {
    /// The line number, starting at 1.
    pub number: u64,
    /// The text without its line ending. An error here does not affect later lines.
    pub text: Result<&'a str, TextError>,
}

/// Reads the lines of a file or a pipe.
pub struct LineReader<R> {
    decoder: Decoder<R>,
    splitter: LineSplitter,
}

impl<R: Read> LineReader<R> {
    /// A line that is longer than `max_bytes` in UTF-8 is reported as [`TextError::TooLong`].
    pub fn new(source: R, max_bytes: usize) -> Self {
        Self {
            decoder: Decoder::new(source, Unmarked::Detect),
            splitter: LineSplitter::new(max_bytes),
        }
    }

    /// Reads what the source has ready, and calls `on_line` for each line that is now complete.
    /// Returns false at the end of the input.
    pub fn read(
        &mut self,
        mut on_line: impl FnMut(Line<'_>) -> io::Result<()>,
    ) -> io::Result<bool> {
        let (chunk, mut outcome) = (self.decoder.read()?, Ok(()));
        self.splitter.push(chunk, |line| {
            if outcome.is_ok() {
                outcome = on_line(line);
            }
        });
        outcome.map(|()| !chunk.is_last)
    }

    #[cfg(test)]
    pub(super) fn buffered_bytes(&self) -> usize {
        self.splitter.partial.capacity()
    }
}

/// Finds the lines in a text that arrives in chunks.
pub struct LineSplitter {
    /// The incomplete current line, truncated a few bytes after `max_bytes`.
    partial: Vec<u8>,
    max_bytes: usize,
    lines: u64,
    is_after_cr: bool,
}

impl LineSplitter {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            partial: Vec::new(),
            max_bytes,
            lines: 0,
            is_after_cr: false,
        }
    }

    /// Returns the number of the line that the next byte belongs to.
    pub fn current_line(&self) -> u64 {
        self.lines + 1
    }

    /// Calls `on_line` for each line that `chunk` completes.
    pub fn push(&mut self, chunk: Chunk<'_>, mut on_line: impl FnMut(Line<'_>)) {
        for piece in (chunk.utf8).split_inclusive(|byte| matches!(byte, b'\n' | b'\r')) {
            let was_after_cr = mem::replace(&mut self.is_after_cr, piece.ends_with(b"\r"));
            match piece {
                b"\n" if was_after_cr => {}
                [text @ .., b'\n' | b'\r'] => {
                    self.append(text);
                    self.end_line(chunk.encoding, &mut on_line);
                }
                text => self.append(text),
            }
        }
        if chunk.is_last && !self.partial.is_empty() {
            self.end_line(chunk.encoding, on_line);
        }
    }

    fn append(&mut self, text: &[u8]) {
        let room = self.max_bytes.saturating_add(BOM.len() + 1) - self.partial.len();
        self.partial
            .extend_from_slice(&text[..text.len().min(room)]);
    }

    fn end_line(&mut self, encoding: &'static str, on_line: impl FnOnce(Line<'_>)) {
        let (line, max_bytes) = (self.current_line(), self.max_bytes);
        // Files may have been joined with `cat`, so later lines can have a byte-order mark too.
        let unmarked = self.partial.strip_prefix(BOM).filter(|_| line > 1);
        let bytes = unmarked.unwrap_or(&self.partial);
        let text = if bytes.len() > max_bytes {
            Err(TextError::TooLong { line, max_bytes })
        } else {
            str::from_utf8(bytes).map_err(|_| TextError::Malformed { line, encoding })
        };
        on_line(Line { number: line, text });
        self.partial.clear();
        self.lines = line;
    }
}
