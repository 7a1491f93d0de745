//! Reads JSON Lines or one JSON array, whichever the input turns out to be.

use std::fmt::Display;

use serde::de::IgnoredAny;

use super::{
    json_array::{JsonArray, Nesting},
    lines::{Lines, OnNul},
    record::{BadRecord, Place, Record, Splitter, Warn},
};
use crate::{
    text::{Chunk, is_line_end},
    wire::sizes::MAX_PAYLOAD_BYTES,
};

pub struct Json {
    /// The start of the input, until it shows its layout.
    start: Vec<u8>,
    values: Option<Box<dyn Splitter>>,
    has_valid_value: bool,
    /// The previous line, if it opened a value and did not close it.
    unclosed: Option<Place>,
    warn: Warn,
}

enum Layout {
    Lines,
    Array,
}

impl Json {
    pub fn new(warn: Warn) -> Self {
        Self {
            start: Vec::new(),
            values: None,
            has_valid_value: false,
            unclosed: None,
            warn,
        }
    }

    fn validate(&mut self, mut record: Record) -> Result<Record, String> {
        let Ok(text) = &record.text else {
            return Ok(record);
        };
        // Some lines of an indented value are valid by themselves, and must not run.
        if let Some(start) = self
            .unclosed
            .take()
            .filter(|_| text.starts_with([' ', '\t']))
        {
            return Err(spans_lines(start));
        }
        match serde_json::from_str::<IgnoredAny>(text) {
            Ok(_) => self.has_valid_value = true,
            Err(error) => {
                if error.is_eof() && opens_a_document(text) {
                    if !self.has_valid_value {
                        return Err(spans_lines(record.place));
                    }
                    self.unclosed = Some(record.place);
                }
                let reason = within_line(&error);
                let message = format!("is not valid JSON ({reason}): correct it, or delete it");
                record.text = Err(BadRecord::Malformed(message));
            }
        }
        Ok(record)
    }
}

impl Splitter for Json {
    fn push(&mut self, chunk: Chunk<'_>) {
        if let Some(values) = &mut self.values {
            return values.push(chunk);
        }
        self.start.extend_from_slice(chunk.utf8);
        let values = self
            .values
            .insert(match layout(&self.start, chunk.is_last) {
                None => return,
                Some(Layout::Lines) => Box::new(Lines::new(OnNul::Ignore, self.warn.clone())),
                Some(Layout::Array) => Box::<JsonArray>::default(),
            });
        let utf8 = &std::mem::take(&mut self.start);
        values.push(Chunk { utf8, ..chunk });
    }

    fn pop(&mut self) -> Option<Result<Record, String>> {
        let record = self.values.as_mut()?.pop()?;
        Some(record.and_then(|record| self.validate(record)))
    }
}

/// Returns `None` if more text is needed. An array on the first line is one of many JSON Lines if
/// anything follows it, and if it is short enough to be a payload.
fn layout(start: &[u8], is_last: bool) -> Option<Layout> {
    let is_all = is_last || start.len() > MAX_PAYLOAD_BYTES;
    let text = start.trim_ascii_start();
    match text.first() {
        None => return is_all.then_some(Layout::Lines),
        Some(b'[') => {}
        Some(_) => return Some(Layout::Lines),
    }
    let mut nesting = Nesting::default();
    let end = text.iter().position(|&byte| {
        nesting.add(byte);
        nesting.is_closed() || is_line_end(byte)
    });
    match end {
        Some(_) if !nesting.is_closed() => Some(Layout::Array),
        Some(end) if !text[end + 1..].trim_ascii().is_empty() => Some(Layout::Lines),
        _ => is_all.then_some(Layout::Array),
    }
}

fn opens_a_document(line: &str) -> bool {
    let line = line.trim();
    line.ends_with(['{', '[']) || (line.starts_with('[') && line.ends_with(','))
}

fn spans_lines(start: Place) -> String {
    format!(
        "{start} starts a JSON value that continues on other lines: give one array with nothing \
         before it, or one value a line, as `jq -c` and `jq -c '.FIELD[]'` write"
    )
}

/// Describes a parser's error without its "line 1", which is the record's and not the input's.
pub fn within_line(error: &impl Display) -> String {
    (error.to_string()).replace(" at line 1 column ", " at column ")
}
