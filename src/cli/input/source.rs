//! The input file or stdin, which can be previewed before the job reads it.

use std::{
    fs::File,
    io::{self, IsTerminal, Read, Seek, SeekFrom, Write},
    mem,
    path::Path,
    sync::Arc,
};

use encoding_rs::Encoding;

use super::{
    flags::Format,
    reader::RecordReader,
    record::{Record, Warn},
};
use crate::cli::{exit::Failure, files::as_file};

pub struct Input {
    /// The name to use in error messages.
    pub name: String,
    /// Whether the input is being typed at a terminal.
    pub is_terminal: bool,
    pub format: Format,
    encoding: Option<&'static Encoding>,
    bytes: Bytes,
}

enum Bytes {
    File(File),
    Stream(Box<dyn Read + Send>),
}

impl Input {
    /// Opens the file, or stdin if `path` is `None` or `-`.
    pub fn open(
        path: Option<&Path>,
        format: Format,
        encoding: Option<&'static Encoding>,
    ) -> Result<Self, Failure> {
        let (name, file) = match path.filter(|path| *path != "-") {
            Some(path) => (format!("{path:?}"), File::open(path)),
            None => ("stdin".into(), as_file(io::stdin())),
        };
        let opened = file.and_then(|file| Ok((file.metadata()?, file)));
        let (metadata, file) = opened.map_err(|error| read_error(&name, error))?;
        if metadata.is_dir() {
            return Err(read_error(&name, io::ErrorKind::IsADirectory.into()));
        }
        let is_terminal = file.is_terminal();
        let bytes = if metadata.is_file() {
            Bytes::File(file)
        } else {
            Bytes::Stream(Box::new(file))
        };
        Ok(Self {
            name,
            is_terminal,
            format,
            encoding,
            bytes,
        })
    }

    /// Returns `None` for a pipe or a terminal, which may never end.
    pub fn file(&self) -> Option<&File> {
        match &self.bytes {
            Bytes::File(file) => Some(file),
            Bytes::Stream(_) => None,
        }
    }

    /// Calls `visit` for each record until it returns false, then rewinds the input. Data from a pipe
    /// is saved in a temporary file, to be read again.
    pub fn preview(&mut self, mut visit: impl FnMut(Record) -> bool) -> Result<(), Failure> {
        let (format, encoding) = (self.format, self.encoding);
        let scan = |bytes: &mut dyn Read| {
            // Any warnings are shown when the job reads the same bytes.
            let mut records = RecordReader::new(bytes, format, encoding, Arc::new(|_| ()));
            while records.read()?.is_some_and(&mut visit) {}
            Ok(())
        };
        let previewed = match &mut self.bytes {
            Bytes::File(file) => preview_file(file, scan),
            Bytes::Stream(stream) => preview_stream(stream, scan),
        };
        previewed.map_err(|error| read_error(&self.name, error))
    }

    pub fn count(&mut self) -> Result<u64, Failure> {
        let mut count = 0;
        self.preview(|_| {
            count += 1;
            true
        })?;
        Ok(count)
    }

    pub fn into_records(self, warn: Warn) -> RecordReader<Box<dyn Read + Send>> {
        let bytes = match self.bytes {
            Bytes::File(file) => Box::new(file),
            Bytes::Stream(stream) => stream,
        };
        RecordReader::new(bytes, self.format, self.encoding, warn)
    }
}

pub fn read_error(name: &str, error: io::Error) -> Failure {
    Failure::usage(format!("cannot read {name}: {error}"))
}

fn preview_file(
    file: &mut File,
    scan: impl FnOnce(&mut dyn Read) -> io::Result<()>,
) -> io::Result<()> {
    let start = file.stream_position()?;
    scan(file)?;
    file.seek(SeekFrom::Start(start)).map(drop)
}

fn preview_stream(
    stream: &mut Box<dyn Read + Send>,
    scan: impl FnOnce(&mut dyn Read) -> io::Result<()>,
) -> io::Result<()> {
    let mut tee = Tee {
        source: &mut *stream,
        copy: tempfile::tempfile()?,
        saw_end: false,
    };
    scan(&mut tee)?;
    let Tee {
        mut copy, saw_end, ..
    } = tee;
    copy.rewind()?;
    let rest = mem::replace(stream, Box::new(io::empty()));
    // A terminal would wait for more input after its end.
    *stream = if saw_end {
        Box::new(copy)
    } else {
        Box::new(copy.chain(rest))
    };
    Ok(())
}

/// Copies what is read to a file.
struct Tee<R> {
    source: R,
    copy: File,
    saw_end: bool,
}

impl<R: Read> Read for Tee<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.copy.write_all(&buffer[..count])?;
        self.saw_end = count == 0;
        Ok(count)
    }
}
