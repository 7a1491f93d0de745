//! Keeps a deletion possible on a full disk, although it too must be written to the write-ahead log.
//!
//! SQLite reuses the log only after a checkpoint has copied all of it into the file. If the file
//! could not grow for that, nothing could be written ever again. So the file gets its space before
//! each commit. A reserve file holds some more space, in case the log is still too short.

use std::{
    cell::Cell,
    fs::{self, File},
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
};

use rusqlite::{Connection, Error, Result, ffi};

use super::reads::number;
use crate::store::file_lock;

/// This has room for the log's index, and for a deletion or the smallest step of its cleanup.
const RESERVE_BYTES: u64 = 256 << 10;
static ZEROS: [u8; 64 << 10] = [0; _];

/// Closing a file releases all of the process's locks on it, SQLite's included. So this must be
/// dropped after the connections.
pub struct Space {
    /// This only appends, so it cannot overwrite what another program's checkpoint writes.
    file: File,
    reserve: PathBuf,
    has_reserve: Cell<bool>,
}

impl Space {
    /// Opens the job store's file, or creates it empty.
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            file: open_to_append(path)?,
            reserve: file_lock::with_suffix(path, ".reserve"),
            has_reserve: Cell::new(false),
        })
    }

    /// Makes the file long enough for the open transaction. SQLite ignores what is beyond its pages.
    pub fn allocate(&self, transaction: &Connection) -> Result<()> {
        let query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        let length = number(transaction, query, [])?;
        // Any other failure leaves it to SQLite to grow the file.
        match self.grow_file(length).map_err(|error| error.kind()) {
            Err(ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge) => {
                let message = "no space for the file to grow".to_owned();
                let full = ffi::Error::new(ffi::SQLITE_FULL);
                Err(Error::SqliteFailure(full, Some(message)))
            }
            _ => Ok(()),
        }
    }

    /// Takes what space there is, if that is not enough.
    pub fn fill_reserve(&self) {
        if !self.has_reserve.get() {
            let filled = open_to_append(&self.reserve).and_then(|file| grow(&file, RESERVE_BYTES));
            self.has_reserve.set(filled.is_ok());
        }
    }

    pub fn release_reserve(&self) {
        _ = fs::remove_file(&self.reserve);
        self.has_reserve.set(false);
    }

    /// The reserve comes first. If the rest does not fit, the file keeps its length.
    fn grow_file(&self, length: u64) -> io::Result<()> {
        let old_length = self.file.metadata()?.len();
        if length <= old_length {
            return Ok(());
        }
        self.fill_reserve();
        grow(&self.file, length).inspect_err(|_| _ = self.file.set_len(old_length))
    }
}

fn open_to_append(path: &Path) -> io::Result<File> {
    file_lock::owner_only().create(true).append(true).open(path)
}

/// Appends zeros, because a file that is only given a length takes no space.
fn grow(mut file: &File, length: u64) -> io::Result<()> {
    let mut starts = (file.metadata()?.len()..length).step_by(ZEROS.len());
    starts.try_for_each(|start| {
        let count = (length - start).min(ZEROS.len() as u64);
        file.write_all(&ZEROS[..count as usize])
    })
}
