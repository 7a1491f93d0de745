//! Makes a record of each row of a table: a JSON object of strings, or an array without a header.

mod columns;
mod first_row;
mod layout;
mod preamble;
mod rows;
mod sample;

pub use layout::CsvOptions;
use layout::Layout;
use rows::{Next, Position, RowParser};

use super::record::{BadRecord, MAX_RECORD_BYTES, Place, Record, Splitter, Warn};
use crate::{text::Chunk, wire::sizes::MAX_PAYLOAD_BYTES};

pub struct Csv {
    options: CsvOptions,
    /// The text that has not become records yet, from `position` on.
    text: Vec<u8>,
    position: Position,
    encoding: &'static str,
    is_complete: bool,
    /// What the text lacked when it was last parsed. A long row is parsed from its start each time,
    /// so it is left alone until that may have arrived.
    awaited: Option<&'static [u8]>,
    /// The length of the incomplete row when it was last parsed.
    parsed_bytes: usize,
    table: Option<(RowParser, columns::Columns)>,
    warn: Warn,
}

impl Csv {
    pub fn new(options: CsvOptions, warn: Warn) -> Self {
        Self {
            options,
            text: Vec::new(),
            position: Position::default(),
            encoding: "",
            is_complete: false,
            awaited: None,
            parsed_bytes: 0,
            table: None,
            warn,
        }
    }

    fn next_record(&mut self) -> Result<Option<Record>, String> {
        if self.table.is_none() {
            let layout = Layout::detect(&self.text, self.is_complete, self.options, self.encoding)?;
            if let Some(layout) = layout {
                layout.warning.inspect(|warning| (self.warn)(warning));
                self.position = layout.first_record;
                self.table = Some((RowParser::new(layout.dialect), layout.columns));
            }
        }
        let Some((parser, columns)) = &mut self.table else {
            self.awaited = Some(rows::LINE_ENDS);
            return Ok(None);
        };
        let (line, text) = match parser.next(&self.text, &mut self.position, self.is_complete) {
            Next::Row(row) => (row.line, columns.to_json(&row, self.encoding)),
            Next::BadQuote { line } => (line, Err(rows::BAD_QUOTE.into())),
            Next::Unreadable(why) => return Err(why),
            Next::Needs(bytes) => {
                self.awaited = Some(bytes);
                return Ok(None);
            }
        };
        Ok(Some(Record {
            place: Place::Line(line),
            text: text.map_err(BadRecord::Malformed),
        }))
    }
}

impl Splitter for Csv {
    fn push(&mut self, chunk: Chunk<'_>) {
        self.position.discard_earlier(&mut self.text);
        self.text.extend_from_slice(chunk.utf8);
        (self.encoding, self.is_complete) = (chunk.encoding, chunk.is_last);
        self.awaited.take_if(|awaited| {
            chunk.is_last || awaited.iter().any(|byte| chunk.utf8.contains(byte))
        });
    }

    fn pop(&mut self) -> Option<Result<Record, String>> {
        let length = self.position.rest(&self.text).len();
        // A row that is too long for an item is in no hurry, so it waits until it has doubled.
        let is_due = self.parsed_bytes <= MAX_PAYLOAD_BYTES
            || length > (2 * self.parsed_bytes).min(MAX_RECORD_BYTES)
            || self.is_complete;
        if self.awaited.is_none() && is_due {
            self.parsed_bytes = 0;
            if let Some(record) = self.next_record().transpose() {
                return Some(record);
            }
            self.parsed_bytes = self.position.rest(&self.text).len();
        }
        // Where the row ends is unknown, so its later lines cannot be told from other rows.
        (self.position.rest(&self.text).len() > MAX_RECORD_BYTES).then(|| {
            Err(format!(
                "the row on line {} is over {MAX_RECORD_BYTES} bytes: close its open quote, or shorten it",
                self.position.line()
            ))
        })
    }
}
