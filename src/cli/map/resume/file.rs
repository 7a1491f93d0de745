//! The file `OUTPUT.resume`, which records the item that each index of an output file stands for.
//!
//! Its first line is `{"version":2}`. Each further line is the digest of one item, in input order:
//! the first 16 hex digits of the SHA-256 of its decoded text. So a change of encoding or of line
//! endings changes no item. An item's digest is on disk before its result can be written.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
    path::Path,
};

use serde::Deserialize;
use sha2::{Digest as _, Sha256};
use tempfile::TempPath;

use super::format_1::WholeInputHash;
use crate::cli::{
    exit::Failure,
    files::with_suffix,
    input::{Format, Record, without_spaces},
};

const HEADER: &[u8] = b"{\"version\":2}\n";
/// The first line of every version is shorter than this.
const MAX_HEADER_BYTES: u64 = 4096;

/// One line of the file, with its line ending.
#[derive(PartialEq)]
pub struct Digest([u8; 17]);

impl Digest {
    pub fn of(record: &Record, format: Format) -> Self {
        let hash = match (&record.text, format) {
            // An editor may indent a whole array anew when one element is corrected.
            (Ok(text), Format::Json) => Sha256::digest(without_spaces(text)),
            // A change of line endings also reaches the fields that span lines.
            (Ok(text), Format::Csv(_)) => Sha256::digest(text.replace(r"\r\n", r"\n")),
            (Ok(text), _) => Sha256::digest(text),
            // No text has this byte.
            (Err(_), _) => Sha256::digest([0xFF]),
        };
        let mut line = [b'\n'; 17];
        let nibbles = hash.iter().flat_map(|byte| [byte >> 4, byte & 0xF]);
        for (digit, nibble) in line[..16].iter_mut().zip(nibbles) {
            *digit = b"0123456789abcdef"[usize::from(nibble)];
        }
        Self(line)
    }
}

/// What an earlier run recorded.
pub enum Stored {
    Nothing,
    Format1(WholeInputHash),
    Digests(Digests),
}

impl Stored {
    pub fn load(path: &Path) -> Result<Self, Failure> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let read = || {
            let (mut file, mut header) = (BufReader::new(File::open(path)?), Vec::new());
            ((&mut file).take(MAX_HEADER_BYTES)).read_until(b'\n', &mut header)?;
            match serde_json::from_slice::<Versioned>(&header)?.version {
                1 => Ok(Self::Format1(serde_json::from_slice(&header)?)),
                2 => Ok(Self::Digests(Digests(file))),
                other => Err(io::Error::other(format!(
                    "its format {other} needs a newer paceline"
                ))),
            }
        };
        match read() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::Nothing),
            stored => stored.map_err(|error| unreadable(path, error)),
        }
    }
}

pub fn unreadable(path: &Path, error: io::Error) -> Failure {
    Failure::usage(format!(
        "cannot read {path:?} ({error}): delete it to resume without checking the input"
    ))
}

/// The stored digests that have not been read yet.
pub struct Digests(BufReader<File>);

impl Digests {
    pub fn read(&mut self) -> io::Result<Digest> {
        let mut line = [0; 17];
        match self.0.read_exact(&mut line) {
            Ok(()) if line.ends_with(b"\n") => Ok(Digest(line)),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error),
            _ => Err(io::Error::other(
                "it is damaged, or has fewer items than the output",
            )),
        }
    }
}

/// The next version of the file, under a temporary name. It is deleted if it is dropped.
pub struct NewFile {
    writer: BufWriter<File>,
    temp_path: TempPath,
    items: u64,
}

impl NewFile {
    pub fn create(path: &Path) -> io::Result<Self> {
        // The name is fixed, so that repeated crashes leave at most one temporary file behind.
        let temp_path = with_suffix(path, ".new");
        let mut writer = BufWriter::new(File::create(&temp_path)?);
        writer.write_all(HEADER)?;
        Ok(Self {
            writer,
            temp_path: TempPath::try_from_path(temp_path)?,
            items: 0,
        })
    }

    pub fn add(&mut self, digest: &Digest) -> io::Result<()> {
        self.items += 1;
        self.writer.write_all(&digest.0)
    }

    /// Atomically replaces the file at `path`, and returns a recorder to extend it.
    pub fn replace(self, path: &Path, format: Format) -> io::Result<Recorder> {
        let file = self.writer.into_inner()?;
        file.sync_all()?;
        self.temp_path.persist(path)?;
        Ok(Recorder {
            file,
            format,
            earlier_items: self.items,
            unsaved: Vec::new(),
        })
    }
}

/// Appends to the file as the job reads its input.
pub struct Recorder {
    file: File,
    format: Format,
    /// The job reads the input from its start, but these items are in the file already.
    earlier_items: u64,
    unsaved: Vec<u8>,
}

impl Recorder {
    pub fn add(&mut self, index: u64, record: &Record) {
        if index >= self.earlier_items {
            self.unsaved.extend(Digest::of(record, self.format).0);
        }
    }

    /// Waits for the disk, so that a power cut cannot keep a result and lose its digest.
    pub fn save(&mut self) -> io::Result<()> {
        if self.unsaved.is_empty() {
            return Ok(());
        }
        let saved = (self.file.write_all(&self.unsaved)).and_then(|()| self.file.sync_data());
        self.unsaved.clear();
        saved.map_err(|error| io::Error::other(format!("cannot record it for --resume ({error})")))
    }
}
