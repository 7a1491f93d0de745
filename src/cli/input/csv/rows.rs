//! Parses rows with csv-core, and checks their quotes, because that parser accepts any text.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use crate::text::{BOM, LineCounter, is_line_end};

pub const LINE_ENDS: &[u8] = b"\r\n";
const QUOTE: &[u8] = b"\"";
/// An empty field takes far more memory than its separator. This is four times what Excel allows.
const MAX_FIELDS: usize = 65_536;
/// This continues a sentence that starts with a line's number.
pub const BAD_QUOTE: &str = "has a field that starts with a quote and does not end with one: put the \
    whole field in quotes, and double each quote inside it";

#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: u8,
    /// Whether the spaces before a field are padding, and not part of it.
    pub skips_spaces: bool,
}

impl Dialect {
    pub fn delimiter_name(self) -> String {
        match self.delimiter {
            b',' => "a comma".into(),
            b';' => "a semicolon".into(),
            b'\t' => "a tab".into(),
            other => format!("{:?}", char::from(other)),
        }
    }
}

/// An offset in a text, and its line.
#[derive(Clone, Copy, Default)]
pub struct Position {
    offset: usize,
    lines: LineCounter,
}

impl Position {
    pub fn line(self) -> u64 {
        self.lines.line()
    }

    pub fn rest(self, text: &[u8]) -> &[u8] {
        &text[self.offset..]
    }

    pub fn advance(&mut self, text: &[u8], count: usize) {
        let passed = &self.rest(text)[..count];
        passed.iter().for_each(|&byte| self.lines.add(byte));
        self.offset += count;
    }

    /// Removes the text before this position.
    pub fn discard_earlier(&mut self, text: &mut Vec<u8>) {
        text.drain(..self.offset);
        self.offset = 0;
    }
}

pub struct Row {
    pub line: u64,
    pub fields: Vec<Vec<u8>>,
    /// Whether spaces were skipped after every delimiter.
    pub is_padded: bool,
    pub follows_empty_row: bool,
}

pub enum Next {
    Row(Row),
    /// Parsing continues on the line after this one, so that a stray quote costs only its own row.
    BadQuote {
        line: u64,
    },
    /// Where the next row starts is unknown, for this reason.
    Unreadable(String),
    /// There is no further row until one of these bytes arrives, or the text ends.
    Needs(&'static [u8]),
}

enum Field {
    Read { value: Vec<u8>, ends_row: bool },
    BadQuote { spans_lines: bool },
    Needs(&'static [u8]),
}

pub struct RowParser {
    reader: Reader,
    skips_spaces: bool,
    piece: Box<[u8]>,
}

impl RowParser {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            reader: ReaderBuilder::new().delimiter(dialect.delimiter).build(),
            skips_spaces: dialect.skips_spaces,
            piece: vec![0; 4096].into(),
        }
    }

    /// Parses the next row that is not blank, and moves `position` past it.
    pub fn next(&mut self, text: &[u8], position: &mut Position, is_complete: bool) -> Next {
        // A position is just after the line ending of the previous row.
        let next_line = position.line();
        loop {
            match position.rest(text) {
                [] => return Next::Needs(LINE_ENDS),
                [first, ..] if is_line_end(*first) => position.advance(text, 1),
                [b' ', ..] if self.skips_spaces => position.advance(text, 1),
                // Files may have been joined with `cat`.
                rest if rest.starts_with(BOM) => position.advance(text, BOM.len()),
                _ => match self.row(text, position, is_complete) {
                    Next::Row(row) if row.fields.iter().all(|field| is_blank(field)) => {}
                    Next::Row(mut row) => {
                        row.follows_empty_row = row.line > next_line;
                        return Next::Row(row);
                    }
                    next => return next,
                },
            }
        }
    }

    fn row(&mut self, text: &[u8], position: &mut Position, is_complete: bool) -> Next {
        self.reader.reset();
        let mut rest = position.rest(text);
        let mut row = Row {
            line: position.line(),
            fields: Vec::new(),
            is_padded: true,
            follows_empty_row: false,
        };
        loop {
            if !row.fields.is_empty() {
                let is_padding = |byte: &&u8| self.skips_spaces && **byte == b' ';
                let spaces = rest.iter().take_while(is_padding).count();
                rest = &rest[spaces..];
                row.is_padded &= spaces > 0;
            }
            let field_start = rest;
            let consumed = |rest: &[u8]| position.rest(text).len() - rest.len();
            match self.field(&mut rest, is_complete) {
                Field::Read { .. } if row.fields.len() == MAX_FIELDS => {
                    return Next::Unreadable(format!(
                        "line {} has over {MAX_FIELDS} fields: check the separator and the line endings",
                        row.line
                    ));
                }
                Field::Read { value, ends_row } => {
                    row.fields.push(value);
                    if ends_row {
                        position.advance(text, consumed(rest));
                        return Next::Row(row);
                    }
                }
                Field::BadQuote { spans_lines } => {
                    let line_end = field_start.iter().copied().position(is_line_end);
                    let Some(length) = line_end.or(is_complete.then_some(field_start.len())) else {
                        return Next::Needs(LINE_ENDS);
                    };
                    position.advance(text, consumed(&field_start[length..]));
                    let line = position.line();
                    position.advance(text, usize::from(line_end.is_some()));
                    return match spans_lines {
                        // The next lines could be rows, or more of this field.
                        true => Next::Unreadable(format!("line {line} {BAD_QUOTE}")),
                        false => Next::BadQuote { line },
                    };
                }
                Field::Needs(bytes) => return Next::Needs(bytes),
            }
        }
    }

    /// Reads a field and its terminator from the front of `rest`.
    fn field(&mut self, rest: &mut &[u8], is_complete: bool) -> Field {
        let (start, mut value) = (*rest, Vec::new());
        loop {
            // The parser takes empty input for the end of the text.
            let is_at_end = rest.is_empty();
            if is_at_end && !is_complete {
                let is_open = start.starts_with(QUOTE) && start.len() == 1 + escaped_len(&value);
                return Field::Needs(if is_open { QUOTE } else { LINE_ENDS });
            }
            let (result, read, written) = self.reader.read_field(rest, &mut self.piece);
            value.extend_from_slice(&self.piece[..written]);
            *rest = &rest[read..];
            let ends_row = match result {
                ReadFieldResult::InputEmpty | ReadFieldResult::OutputFull => continue,
                ReadFieldResult::Field { record_end } => record_end,
                ReadFieldResult::End => true,
            };
            let raw = &start[..start.len() - rest.len() - usize::from(!is_at_end)];
            return match checked_value(raw, value) {
                Some(value) => Field::Read { value, ends_row },
                None => Field::BadQuote {
                    spans_lines: raw.trim_ascii_end().iter().copied().any(is_line_end),
                },
            };
        }
    }
}

/// Returns `None` if `raw` starts with a quote, and is not exactly `value` in quotes. Spaces after
/// the closing quote are dropped.
fn checked_value(raw: &[u8], mut value: Vec<u8>) -> Option<Vec<u8>> {
    if !raw.starts_with(QUOTE) {
        return Some(value);
    }
    let quoted = raw.trim_ascii_end();
    value.truncate(value.len().saturating_sub(raw.len() - quoted.len()));
    (quoted.ends_with(QUOTE) && quoted.len() == 2 + escaped_len(&value)).then_some(value)
}

/// Returns the length of a value with each of its quotes doubled.
fn escaped_len(value: &[u8]) -> usize {
    value.len() + value.iter().filter(|&&byte| byte == b'"').count()
}

pub fn is_blank(field: &[u8]) -> bool {
    str::from_utf8(field).is_ok_and(|text| text.trim().is_empty())
}
