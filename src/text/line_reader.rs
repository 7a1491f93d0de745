//! Splits a text into lines in bounded memory, and yields each as soon as it is complete.

use std::io::{self, Read};

use super::{
    decoder::{Chunk, Decoder},
    encoding::Unmarked,
    error::TextError,
    line_counter::{LineCounter, is_line_end},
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
    lines: LineCounter,
}

impl LineSplitter {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            partial: Vec::new(),
            max_bytes,
            lines: LineCounter::default(),
        }
    }

    /// Returns the number of the line that the next byte belongs to.
    pub fn current_line(&self) -> u64 {
        self.lines.line()
    }

    /// Calls `on_line` for each line that `chunk` completes.
    pub fn push(&mut self, chunk: Chunk<'_>, mut on_line: impl FnMut(Line<'_>)) {
        for piece in chunk.utf8.split_inclusive(|&byte| is_line_end(byte)) {
            let line = self.current_line();
            piece.iter().for_each(|&byte| self.lines.add(byte));
            match piece {
                [text @ .., last] if is_line_end(*last) => self.append(text),
                text => self.append(text),
            }
            if self.current_line() > line {
                self.end_line(line, chunk.encoding, &mut on_line);
            }
        }
        if chunk.is_last && !self.partial.is_empty() {
            self.end_line(self.current_line(), chunk.encoding, on_line);
        }
    }

    fn append(&mut self, text: &[u8]) {
        let room = self.max_bytes.saturating_add(BOM.len() + 1) - self.partial.len();
        self.partial
            .extend_from_slice(&text[..text.len().min(room)]);
    }

    fn end_line(&mut self, line: u64, encoding: &'static str, on_line: impl FnOnce(Line<'_>)) {
        let max_bytes = self.max_bytes;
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
    }
}
