//! Reads samples of every format, whole and in pieces.

mod csv;
mod json;

use std::{
    io::{self, Read},
    sync::Arc,
};

use encoding_rs::Encoding;
use parking_lot::Mutex;

use super::{BadRecord, Format, OnNul, RecordReader, record::MAX_RECORD_BYTES};

/// A reader that returns at most the given number of bytes per read, as a pipe may.
struct ShortReads<'a>(&'a [u8], usize);

impl Read for ShortReads<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(self.1 as u64).read(buffer)
    }
}

/// Returns each record's text or `bad: PLACE WHY`, then any `refused: WHY`, then each `warning: WHY`.
fn read_from(
    source: impl Read,
    format: Format,
    encoding: Option<&'static Encoding>,
) -> Vec<String> {
    let (warnings, mut read) = (Arc::new(Mutex::new(Vec::new())), Vec::new());
    let kept = warnings.clone();
    let warn = move |warning: &str| kept.lock().push(format!("warning: {warning}"));
    let mut reader = RecordReader::new(source, format, encoding, Arc::new(warn));
    loop {
        match reader.read() {
            Ok(Some(record)) => read.push(record.text.unwrap_or_else(|bad| match bad {
                BadRecord::TooLong => format!("bad: {} is too long", record.place),
                BadRecord::Malformed(why) => format!("bad: {} {why}", record.place),
            })),
            Ok(None) => break,
            Err(error) => break read.push(format!("refused: {error}")),
        }
    }
    read.append(&mut warnings.lock());
    read
}

/// A message needs only to start as expected, and a record's text must be equal.
#[track_caller]
fn assert_same(read: &[String], expected: &[&str], input: &[u8]) {
    let matches = |(read, expected): (&String, &&str)| {
        let is_message = ["bad: ", "refused: ", "warning: "].map(|it| expected.starts_with(it));
        read == expected || (is_message.contains(&true) && read.starts_with(expected))
    };
    assert!(
        read.len() == expected.len() && read.iter().zip(expected).all(matches),
        "{read:#?} from \"{}\"",
        input[..input.len().min(300)].escape_ascii()
    );
}

#[track_caller]
fn assert_whole(format: Format, input: impl AsRef<[u8]>, expected: &[&str]) {
    let input = input.as_ref();
    assert_same(&read_from(input, format, None), expected, input);
}

#[track_caller]
fn assert_reads(format: Format, input: impl AsRef<[u8]>, expected: &[&str]) {
    let input = input.as_ref();
    for step in [1, 2, 3, 7, usize::MAX] {
        assert_same(
            &read_from(ShortReads(input, step), format, None),
            expected,
            input,
        );
    }
}

/// Returns a text as Unix, old Macs, Notepad and PowerShell save it.
fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    vec![
        text.into(),
        text.trim_end_matches('\n').into(),
        text.replace('\n', "\r").into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into(),
    ]
}

#[test]
fn nuls_separate_texts_of_any_length() {
    let format = Format::NulSeparated;
    assert_reads(
        format,
        "a\0b\0\0 \0two\r\nlines",
        &["a", "b", " ", "two\r\nlines"],
    );
    assert_reads(format, "\0a\0b\0\n", &["a", "b"]);
    assert_reads(
        format,
        b"a\0\xE9\0b\0",
        &["a", "bad: entry 2 is not valid UTF-8", "b"],
    );
    assert_reads(
        format,
        "a\nb\n",
        &["a\nb\n", "warning: the input has no NUL"],
    );
    let long = "x".repeat(MAX_RECORD_BYTES + 1) + "\0b";
    assert_whole(format, long, &["bad: entry 1 is too long", "b"]);
}

#[test]
fn a_nul_among_lines_is_reported_once_by_its_line() {
    let input = "one\n\ntwo\0three\0\n";
    let read = ["one", "two\0three\0", "warning: line 3 contains a NUL"];
    assert_reads(Format::Lines(OnNul::Warn), input, &read);
    assert_whole(
        Format::Lines(OnNul::Refuse),
        input,
        &["refused: line 3 contains a NUL"],
    );
}

#[test]
fn a_named_encoding_applies_unless_the_input_has_a_byte_order_mark() {
    for (name, input, expected) in [
        ("windows-1252", &b"caf\xE9 \x80\nb"[..], ["café €", "b"]),
        ("windows-1252", b"\xEF\xBB\xBFcaf\xC3\xA9\nb", ["café", "b"]),
        (
            "shift_jis",
            b"\x95\x5C\n\x81\n",
            ["表", "bad: line 2 is not valid Shift_JIS"],
        ),
        ("utf-16le", b"a\0\n\0b\0", ["a", "b"]),
    ] {
        for step in [1, 3, usize::MAX] {
            let (format, encoding) = (
                Format::Lines(OnNul::Refuse),
                Encoding::for_label(name.as_bytes()),
            );
            assert_same(
                &read_from(ShortReads(input, step), format, encoding),
                &expected,
                input,
            );
        }
    }
}

#[test]
fn a_workbook_or_an_archive_is_refused_by_its_kind() {
    for (start, refusal) in [
        (
            &b"PK\x03\x04\x14\0"[..],
            "refused: it is a zip archive, such as an .xlsx",
        ),
        (b"\xD0\xCF\x11\xE0\xA1", "refused: it is an .xls workbook"),
        (b"\x1F\x8B\x08\0", "refused: it is a gzip file"),
    ] {
        assert_reads(Format::Json, start, &[refusal]);
    }
    assert_reads(Format::Lines(OnNul::Refuse), "PK\n", &["PK"]);
}

#[test]
fn an_endless_input_is_read_only_slightly_ahead() {
    /// Repeats a text for ever, and counts the bytes.
    struct Endless<'a>(&'a [u8], &'a mut usize);
    impl Read for Endless<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            for byte in &mut *buffer {
                *byte = self.0[*self.1 % self.0.len()];
                *self.1 += 1;
            }
            Ok(buffer.len())
        }
    }
    let element = format!("\"{}\",", "x".repeat(1000));
    for (format, start, repeated, max_bytes) in [
        (Format::NulSeparated, "", "a\0", 1 << 17),
        (csv::WITH_HEADER, "a,b\n", "1,\"2\n\"\n", 1 << 17),
        (Format::Json, "", "[1]\n", 1 << 17),
        (Format::Json, "[\n", "1,", 1 << 17),
        // An array on one line could be a line of JSON Lines, until it is too long for a payload.
        (Format::Json, "[", &element, 1 << 22),
    ] {
        let mut bytes = 0;
        let source = start
            .as_bytes()
            .chain(Endless(repeated.as_bytes(), &mut bytes));
        let mut reader = RecordReader::new(source, format, None, Arc::new(|_| ()));
        for _ in 0..1000 {
            reader.read().unwrap().unwrap().text.unwrap();
        }
        drop(reader);
        assert!(bytes < max_bytes, "{bytes} bytes of {repeated:?}");
    }
}
