//! Fuzzes how `paceline map` reads its input and resumes. This file is compiled as a module of
//! `cli::map`, so that it can use that module's private items.

use std::{collections::BTreeSet, fs, io::Read, path::Path, sync::Arc};

use clap::{Args, Command, FromArgMatches};
use serde_json::Value;

use super::{
    item_builder::ItemBuilder,
    keys::Keys,
    output::{Output, OutputFlags},
};
use crate::{
    cli::input::{Format, Input, InputFlags, OnNul, Place, Record, RecordReader},
    proto,
    text::{Line, LineReader},
    wire::json,
};

struct ShortReads<'a>(&'a [u8], usize);

impl Read for ShortReads<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        (&mut self.0).take(self.1 as u64).read(buffer)
    }
}

fn flags<T: Args + FromArgMatches>(words: &[&str]) -> T {
    let command = T::augment_args(Command::new("map").no_binary_name(true));
    T::from_arg_matches(&command.get_matches_from(words)).unwrap()
}

/// The first two bytes choose the read size and the format. The rest is the input.
pub fn records(data: &[u8]) {
    let [read_size, choice, bytes @ ..] = data else {
        return;
    };
    let formats: [&[&str]; 4] = [&["--json"], &["--csv"], &["--csv", "--no-header"], &["-0"]];
    let words = formats[usize::from(*choice) % formats.len()];
    let format = flags::<InputFlags>(words).format(OnNul::Ignore);
    let read = |read_size| {
        let source = ShortReads(bytes, read_size);
        let mut reader = RecordReader::new(source, format, None, Arc::new(|_| ()));
        let records = std::iter::from_fn(|| reader.read().transpose());
        records.collect::<Result<Vec<_>, _>>().ok()
    };
    let (whole, pieces) = (read(usize::MAX), read(usize::from(*read_size) + 1));
    // A table's layout is detected from as many rows as have arrived.
    if !matches!(format, Format::Csv(_)) {
        assert_eq!(whole, pieces);
    }
    let keys = ["k/{1}={.a.b}".parse().unwrap()];
    let keys = Keys::new(&keys, &[], None, true).unwrap();
    let builder = ItemBuilder::new(format, Some("1".into()), keys);
    for record in [whole, pieces].into_iter().flatten().flatten() {
        if let (Ok(text), true) = (&record.text, format.has_fields()) {
            serde_json::from_str::<serde::de::IgnoredAny>(text).unwrap();
        }
        assert_eq!(record.text.is_ok(), builder.build(record).is_ok());
    }
}

/// The first two bytes choose the read size and the maximum line length. The rest is the input.
pub fn input(data: &[u8]) {
    let [read_size, max_bytes, bytes @ ..] = data else {
        return;
    };
    let max_bytes = usize::from(*max_bytes) * 4;
    let whole = lines(bytes, usize::MAX, max_bytes);
    assert_eq!(lines(bytes, usize::from(*read_size) + 1, max_bytes), whole);
    let Some(whole) = whole else { return };
    if let Some(text) = decoded(bytes) {
        let text = text.strip_prefix('\u{FEFF}').unwrap_or(&text);
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let expected = text
            .split_terminator('\n')
            .enumerate()
            .map(|(index, line)| {
                let line = line
                    .strip_prefix('\u{FEFF}')
                    .filter(|_| index > 0)
                    .unwrap_or(line);
                (line.len() <= max_bytes).then(|| line.to_owned())
            });
        assert_eq!(whole, Vec::from_iter(expected));
    }
    whole.iter().flatten().for_each(|line| check_item(line));
}

/// Reads `bytes` in pieces of `read_size` bytes. A bad line is `None`, and so is the whole result
/// if the encoding is unsupported.
fn lines(bytes: &[u8], read_size: usize, max_bytes: usize) -> Option<Vec<Option<String>>> {
    let (mut reader, mut lines) = (
        LineReader::new(ShortReads(bytes, read_size), max_bytes),
        Vec::new(),
    );
    let mut keep = |line: Line<'_>| {
        lines.push(line.text.ok().map(str::to_owned));
        assert_eq!(line.number, lines.len() as u64);
        Ok(())
    };
    while reader.read(&mut keep).ok()? {}
    Some(lines)
}

fn decoded(bytes: &[u8]) -> Option<String> {
    let unit = match bytes {
        [0xFF, 0xFE, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(bytes.into()).ok(),
    };
    let (pairs, []) = bytes.as_chunks::<2>() else {
        return None;
    };
    String::from_utf16(&Vec::from_iter(pairs.iter().copied().map(unit))).ok()
}

fn check_item(text: &str) {
    let read = |format| {
        let builder = ItemBuilder::new(format, None, Keys::new(&[], &[], None, false).unwrap());
        builder.build(Record {
            place: Place::Line(7),
            text: Ok(text.into()),
        })
    };
    assert!(read(Format::Lines(OnNul::Ignore)).is_ok());
    if let Err(message) = read(Format::Items) {
        return assert!(message.starts_with("line 7 is not an Item"));
    }
    let item: proto::Item = json::decode(text).unwrap();
    let plain: Value = serde_json::from_str(text).expect("an item is JSON");
    if let Some(id) = plain["id"].as_str() {
        assert_eq!(item.id, id);
    }
    let claims = plain["claims"].as_array();
    assert_eq!(item.claims.len(), claims.map_or(0, Vec::len));
}

/// The data is split at the byte 01 into two to four parts. The first two are the input and the
/// existing output file. With three parts, the third is the resume file. With four, the fourth is
/// an earlier input, from which a valid resume file is made. With two, there is no resume file.
pub fn resume(data: &[u8]) {
    let parts: Vec<_> = data.splitn(4, |&byte| byte == 1).collect();
    let [input, old, rest @ ..] = &parts[..] else {
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    let (path, record) = (folder.path().join("out"), folder.path().join("out.resume"));
    match rest {
        [contents] => fs::write(&record, contents).unwrap(),
        [_, earlier] if open(earlier, &path, "--overwrite").is_none() => return,
        _ => {}
    }
    fs::write(&path, old).unwrap();
    let old_record = fs::read(&record).ok();

    let Some(Output { skipped, .. }) = open(input, &path, "--resume") else {
        assert_eq!(
            fs::read(&path).unwrap(),
            *old,
            "a rejected resume leaves the output unchanged"
        );
        return assert_eq!(fs::read(&record).ok(), old_record);
    };
    let new = fs::read_to_string(&path).unwrap();
    let kept: Vec<_> = new.lines().map(|row| ok_index(row).unwrap()).collect();
    let finished = items(old).into_iter().flatten();
    let finished: BTreeSet<_> = finished.filter_map(|row| ok_index(&row)).collect();
    assert_eq!(
        kept.len(),
        finished.len(),
        "each finished item is kept once"
    );
    assert_eq!(skipped.count(), finished.len() as u64);
    for index in kept {
        assert!(finished.contains(&index) && skipped.contains(index));
        let item = &items(input)[index as usize];
        if let [_, earlier] = rest {
            assert_eq!(
                *item,
                items(earlier)[index as usize],
                "the item has changed"
            );
        }
    }
    open(input, &path, "--resume").expect("the output can be resumed again");
    assert_eq!(fs::read_to_string(&path).unwrap(), new);
}

fn open(input: &[u8], output: &Path, flag: &str) -> Option<Output> {
    let input_path = output.with_file_name("in");
    fs::write(&input_path, input).unwrap();
    let open_input = || Input::open(Some(&input_path), Format::Lines(OnNul::Ignore), None).ok();
    let flags: OutputFlags = flags(&["--output", output.to_str()?, flag]);
    let mut opened = flags.open(&mut open_input()?).ok()?;
    // The job would now record its items.
    let (recorder, mut index) = (opened.recorder.as_mut()?, 0);
    _ = open_input()?.preview(|record| {
        recorder.add(index, &record);
        index += 1;
        true
    });
    recorder.save().unwrap();
    Some(opened)
}

fn items(bytes: &[u8]) -> Vec<Option<String>> {
    let mut lines = lines(bytes, usize::MAX, usize::MAX).unwrap_or_default();
    lines.retain(|line| !line.as_ref().is_some_and(|text| text.trim().is_empty()));
    lines
}

fn ok_index(row: &str) -> Option<u64> {
    #[derive(serde::Deserialize)]
    struct Row {
        index: u64,
        ok: bool,
    }
    let text = row.trim_end_matches('\0').trim();
    let row: Row = serde_json::from_str(text).ok()?;
    (row.ok && text.starts_with('{')).then_some(row.index)
}
