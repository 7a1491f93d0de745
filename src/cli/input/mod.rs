//! Reads the input of `map`, `run` and `submit` as records, lazily and in bounded memory.
//!
//! A record that cannot be read fails alone and keeps its position, so that correcting it moves no
//! other. Only a fault that makes the rest of the input unsafe to interpret stops the reading.

mod csv;
mod flags;
mod json;
mod json_array;
mod lines;
mod nul_separated;
mod reader;
mod record;
mod source;
#[cfg(test)]
mod tests;

pub use flags::{Format, InputFlags};
pub use json::within_line;
pub use json_array::without_spaces;
pub use lines::OnNul;
pub use reader::RecordReader;
pub use record::{BadRecord, Place, Record, Warn};
pub use source::{Input, read_error};
