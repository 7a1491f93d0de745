//! Detects a text's encoding from its first bytes.

use encoding_rs::{Encoding, UTF_8};

use super::error::TextError;

/// The first bytes of files that people mistake for text, and what to do with each.
const NOT_TEXT: [(&[u8], &str); 3] = [
    (
        b"PK\x03\x04",
        "a zip archive, such as an .xlsx workbook: save it as CSV, or unpack it",
    ),
    (b"\xD0\xCF\x11\xE0", "an .xls workbook: save it as CSV"),
    (b"\x1F\x8B", "a gzip file: pipe it through gunzip"),
];

/// How to read a text that has no byte-order mark.
#[derive(Debug, Clone, Copy)]
pub enum Unmarked {
    /// As UTF-8, unless its zero bytes suggest UTF-16 or UTF-32.
    Detect,
    /// In this encoding, whatever it looks like.
    #[cfg_attr(
        not(feature = "cli"),
        expect(dead_code, reason = "only the CLI names encodings")
    )]
    Is(&'static Encoding),
}

/// Returns the encoding and the length of the byte-order mark, or `None` if more bytes are needed.
/// Two bytes are usually enough, so a short line from a pipe is not delayed.
pub(super) fn detect(
    start: &[u8],
    unmarked: Unmarked,
    at_eof: bool,
) -> Result<Option<(&'static Encoding, usize)>, TextError> {
    if let Some((_, kind)) = NOT_TEXT.iter().find(|(magic, _)| start.starts_with(magic)) {
        return Err(TextError::NotText(kind));
    }
    let may_be_binary = NOT_TEXT.iter().any(|(magic, _)| magic.starts_with(start));
    let is_plain = match unmarked {
        Unmarked::Detect => matches!(start, [1..0xEF, 1..=0xFF, ..]),
        Unmarked::Is(_) => matches!(start, [1..0xEF, ..]),
    };
    if start.len() < 4 && !at_eof && (may_be_binary || !is_plain) {
        return Ok(None);
    }
    if let [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] = start {
        return Err(TextError::Unsupported("UTF-32"));
    }
    match (Encoding::for_bom(start), unmarked, start) {
        (Some(marked), ..) => Ok(Some(marked)),
        (None, Unmarked::Is(encoding), _) => Ok(Some((encoding, 0))),
        (.., [1..=0xFF, 0, 0, 0, ..] | [0, 0, 0, 1..=0xFF, ..]) => {
            Err(TextError::Unsupported("UTF-32"))
        }
        (.., [_, 0, _, 0, ..] | [0, _, 0, _, ..]) => {
            Err(TextError::Unsupported("UTF-16 with no byte-order mark"))
        }
        _ => Ok(Some((UTF_8, 0))),
    }
}
