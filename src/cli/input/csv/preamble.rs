//! Skips the lines that programs write above a table.

use super::rows::Position;
use crate::text::is_line_end;

pub struct Preamble {
    pub table_start: Position,
    /// The delimiter that Excel's `sep=;` line names.
    pub delimiter: Option<u8>,
}

impl Preamble {
    /// Returns `None` until the table's first line is complete.
    pub fn read(text: &[u8], is_complete: bool) -> Option<Self> {
        let mut preamble = Self {
            table_start: Position::default(),
            delimiter: None,
        };
        for line in text.split_inclusive(|&byte| is_line_end(byte)) {
            if !is_complete && !line.last().copied().is_some_and(is_line_end) {
                break;
            }
            if let Some(delimiter) = declared_delimiter(line) {
                preamble.delimiter = Some(delimiter);
            } else if !is_empty_row(line, preamble.delimiter) && !line.starts_with(POWERSHELL_TYPE)
            {
                return Some(preamble);
            }
            preamble.table_start.advance(text, line.len());
        }
        None
    }
}

/// Windows PowerShell's `Export-Csv` starts with a line that names its objects' type.
const POWERSHELL_TYPE: &[u8] = b"#TYPE ";

fn declared_delimiter(line: &[u8]) -> Option<u8> {
    let (name, value) = (line.strip_prefix(b"\"").unwrap_or(line)).split_at_checked(4)?;
    let (&delimiter, rest) = value.split_first()?;
    let is_usable = delimiter.is_ascii() && !b"\"\r\n".contains(&delimiter);
    (name.eq_ignore_ascii_case(b"sep=") && is_usable && is_padding(rest, Some(delimiter)))
        .then_some(delimiter)
}

fn is_empty_row(line: &[u8], delimiter: Option<u8>) -> bool {
    // An odd quote opens a field that continues on the next line.
    let quotes = line.iter().filter(|&&byte| byte == b'"').count();
    is_padding(line, delimiter) && quotes.is_multiple_of(2)
}

fn is_padding(text: &[u8], delimiter: Option<u8>) -> bool {
    (text.iter()).all(|byte| b",;\t \r\n\"".contains(byte) || Some(*byte) == delimiter)
}
