//! Finds the elements of one JSON array of any length. It follows only brackets and strings, so an
//! element with another mistake in it does not affect the rest.

use std::collections::VecDeque;

use super::record::{Place, Record, RecordBuffer, Splitter};
use crate::text::{Chunk, LineCounter, is_line_end};

/// Tracks the brackets and the string that are open in JSON text.
#[derive(Default)]
pub struct Nesting {
    depth: u64,
    is_in_string: bool,
    is_escaped: bool,
}

impl Nesting {
    pub fn add(&mut self, byte: u8) {
        match byte {
            _ if self.is_escaped => self.is_escaped = false,
            b'"' => self.is_in_string = !self.is_in_string,
            _ if self.is_in_string => self.is_escaped = byte == b'\\',
            b'[' | b'{' => self.depth += 1,
            b']' | b'}' => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
    }

    pub fn is_closed(&self) -> bool {
        self.depth == 0 && !self.is_in_string
    }
}

/// Returns JSON text without the white space between its tokens.
pub fn without_spaces(json: &str) -> Vec<u8> {
    let mut nesting = Nesting::default();
    let is_significant = |&byte: &u8| {
        nesting.add(byte);
        nesting.is_in_string || !byte.is_ascii_whitespace()
    };
    json.bytes().filter(is_significant).collect()
}

#[derive(Default)]
pub struct JsonArray {
    state: State,
    nesting: Nesting,
    element: RecordBuffer,
    elements: u64,
    /// The line on which the latest element starts.
    element_line: u64,
    lines: LineCounter,
    /// The records of one chunk.
    ready: VecDeque<Result<Record, String>>,
}

#[derive(Default, PartialEq)]
enum State {
    #[default]
    BeforeArray,
    BeforeElement,
    InElement,
    AfterElement,
    AfterArray,
}

impl JsonArray {
    fn add(&mut self, byte: u8, encoding: &str) -> Result<(), String> {
        // A number or a word ends only at the byte after it.
        let ends_a_word = matches!(byte, b',' | b']') || byte.is_ascii_whitespace();
        if self.state == State::InElement && self.nesting.is_closed() && ends_a_word {
            self.end_element(encoding);
        }
        let line = self.lines.line();
        self.lines.add(byte);
        match (&self.state, byte) {
            (State::InElement, _) if self.nesting.is_in_string && is_line_end(byte) => {
                return Err(format!(
                    "line {line} ends inside a JSON string: close the string, or write its line break as \\n"
                ));
            }
            (State::InElement, _) => self.extend_element(byte, encoding),
            _ if byte.is_ascii_whitespace() => {}
            (State::BeforeArray, _) | (State::AfterElement, b',') => {
                self.state = State::BeforeElement;
            }
            (State::BeforeElement | State::AfterElement, b']') => self.state = State::AfterArray,
            (State::BeforeElement, b',') => {
                return Err(format!(
                    "line {line} has a comma with no element before it: delete the comma"
                ));
            }
            (State::BeforeElement, _) => {
                (self.elements, self.element_line) = (self.elements + 1, line);
                self.state = State::InElement;
                self.extend_element(byte, encoding);
            }
            (State::AfterElement, _) => {
                return Err(format!(
                    "line {line} has text where a comma or ] should follow {}: correct the JSON",
                    self.place()
                ));
            }
            (State::AfterArray, _) => {
                return Err(format!(
                    "line {line} has text after the end of the JSON array: delete it, or join several arrays with `jq -c '.[]'`"
                ));
            }
        }
        Ok(())
    }

    fn extend_element(&mut self, byte: u8, encoding: &str) {
        self.element.extend(&[byte]);
        self.nesting.add(byte);
        if self.nesting.is_closed() && matches!(byte, b'"' | b']' | b'}') {
            self.end_element(encoding);
        }
    }

    fn end_element(&mut self, encoding: &str) {
        self.state = State::AfterElement;
        self.ready.push_back(Ok(Record {
            place: self.place(),
            text: self.element.take(encoding),
        }));
    }

    fn place(&self) -> Place {
        Place::Element {
            number: self.elements,
            line: self.element_line,
        }
    }

    fn check_end(&self) -> Result<(), String> {
        let open = match self.state {
            State::AfterArray => return Ok(()),
            State::InElement => self.place().to_string(),
            _ => "the JSON array".into(),
        };
        Err(format!(
            "it ends before {open} is closed: check that it was saved whole, and that its brackets match"
        ))
    }
}

impl Splitter for JsonArray {
    fn push(&mut self, chunk: Chunk<'_>) {
        let mut outcome = (chunk.utf8.iter()).try_for_each(|&byte| self.add(byte, chunk.encoding));
        if chunk.is_last {
            outcome = outcome.and_then(|()| self.check_end());
        }
        self.ready.extend(outcome.err().map(Err));
    }

    fn pop(&mut self) -> Option<Result<Record, String>> {
        self.ready.pop_front()
    }
}
