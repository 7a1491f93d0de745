//! Rewrites an output file for `--resume`. Only its `ok` rows are kept, so that each item appears
//! exactly once after the other items have run again.

use std::{
    fs::File,
    io::{self, BufWriter, Read, Seek, Write},
    path::Path,
};

use serde::Deserialize;
use tempfile::{NamedTempFile, TempPath};

use crate::{
    cli::{
        files::with_suffix,
        map::skipped::{Finished, Skipped},
    },
    text::LineReader,
    wire::sizes::MAX_MESSAGE_BYTES,
};

/// JSON escaping turns one byte into at most six.
const MAX_ROW_BYTES: usize = 6 * MAX_MESSAGE_BYTES;

/// A temporary copy of an output file's `ok` rows. It is deleted if it is dropped.
pub struct CompactedOutput {
    file: NamedTempFile,
    pub skipped: Skipped,
}

#[derive(Deserialize)]
struct Row {
    index: u64,
    ok: bool,
}

impl CompactedOutput {
    pub fn create(path: &Path) -> io::Result<Self> {
        let old = File::open(path)?;
        // The name is fixed, so that repeated crashes leave at most one temporary file behind.
        let temp_path = with_suffix(path, ".resume.tmp");
        let file = File::create(&temp_path)?;
        let file = NamedTempFile::from_parts(file, TempPath::try_from_path(temp_path)?);
        file.as_file()
            .set_permissions(old.metadata()?.permissions())?;
        let skipped = copy_ok_rows(old, BufWriter::new(&file))?;
        Ok(Self { file, skipped })
    }

    /// Atomically replaces the file at `path`. Returns the new file, to write further rows to.
    pub fn replace(self, path: &Path) -> io::Result<(File, Skipped)> {
        self.file.as_file().sync_all()?;
        _ = self.file.as_file().try_lock();
        Ok((self.file.persist(path)?, self.skipped))
    }
}

fn copy_ok_rows(mut old: File, mut new: impl Write) -> io::Result<Skipped> {
    let not_a_result = |line| {
        io::Error::other(format!(
            "line {line} is not a result of `map` or `run`: delete the line, or pass another file to --output"
        ))
    };
    let (mut finished, mut truncated_line) = (Finished::default(), None);
    let mut first_byte = [0];
    old.read_exact(&mut first_byte)?;
    old.rewind()?;
    let mut lines = LineReader::new(old, MAX_ROW_BYTES);
    while lines.read(|line| {
        // A power cut can leave zeros at the end.
        let text = line.text.map(|text| text.trim_end_matches('\0').trim());
        if text == Ok("") {
            return Ok(());
        }
        if let Some(truncated_line) = truncated_line {
            return Err(not_a_result(truncated_line));
        }
        match text.map(|text| (text, serde_json::from_str::<Row>(text))) {
            // Serde would also accept a JSON array as a `Row`, so this checks for an object.
            Ok((text, _)) if !text.starts_with('{') => return Err(not_a_result(line.number)),
            Ok((text, Ok(row))) if row.ok && finished.insert(row.index) => writeln!(new, "{text}")?,
            Ok((_, Ok(_))) => {}
            Ok((_, Err(error))) if error.is_eof() => truncated_line = Some(line.number),
            // A row that was truncated in the middle of a character is not valid UTF-8.
            Err(_) if line.number > 1 || first_byte == *b"{" => truncated_line = Some(line.number),
            _ => return Err(not_a_result(line.number)),
        }
        Ok(())
    })? {}
    new.flush()?;
    Ok(finished.into_skipped())
}
