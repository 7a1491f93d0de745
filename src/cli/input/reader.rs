//! Decodes the input, and splits it into records as its format says.

use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_8};

use super::{
    csv::Csv,
    flags::Format,
    json::Json,
    lines::{Lines, OnNul},
    nul_separated::NulSeparated,
    record::{Record, Splitter, Warn},
};
use crate::text::{Decoder, TextError, Unmarked};

pub struct RecordReader<R> {
    decoder: Decoder<R>,
    splitter: Box<dyn Splitter>,
    has_ended: bool,
}

impl<R: Read> RecordReader<R> {
    pub fn new(bytes: R, format: Format, encoding: Option<&'static Encoding>, warn: Warn) -> Self {
        let unmarked = match (encoding, format) {
            (Some(encoding), _) => Unmarked::Is(encoding),
            // Short entries would be mistaken for UTF-16.
            (None, Format::NulSeparated) => Unmarked::Is(UTF_8),
            (None, _) => Unmarked::Detect,
        };
        Self {
            decoder: Decoder::new(bytes, unmarked),
            splitter: match format {
                Format::Lines(on_nul) => Box::new(Lines::new(on_nul, warn)),
                Format::Items => Box::new(Lines::new(OnNul::Ignore, warn)),
                Format::NulSeparated => Box::new(NulSeparated::new(warn)),
                Format::Csv(options) => Box::new(Csv::new(options, warn)),
                Format::Json => Box::new(Json::new(warn)),
            },
            has_ended: false,
        }
    }

    /// Waits for the next record, and returns `None` at the end. Reading must stop after an error.
    pub fn read(&mut self) -> io::Result<Option<Record>> {
        loop {
            let record = self.read_buffered()?;
            if record.is_some() || self.has_ended {
                return Ok(record);
            }
            let chunk = self.decoder.read().map_err(with_flag_hint)?;
            self.has_ended = chunk.is_last;
            self.splitter.push(chunk);
        }
    }

    /// Returns the next record if that needs no more bytes from the source.
    pub fn read_buffered(&mut self) -> io::Result<Option<Record>> {
        self.splitter.pop().transpose().map_err(io::Error::other)
    }
}

fn with_flag_hint(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(TextError::Unsupported(_)) => io::Error::other(format!(
            "{error}, or pass --encoding utf-16le, or pass --null (-0) if NULs separate the items"
        )),
        _ => error,
    }
}
