//! The state file on disk, which one process locks and only ever replaces atomically.

use std::{
    fs::{self, File},
    io::{self, BufReader, BufWriter, ErrorKind},
    path::Path,
};

use crate::store::file_lock::{FileLock, owner_only, with_suffix};

const BUFFER_BYTES: usize = 256 * 1024;

pub struct StateFile {
    lock: FileLock,
}

impl StateFile {
    /// Locks the file for this process. Error messages are worded to follow "the state file PATH".
    pub fn lock(path: &Path) -> io::Result<Self> {
        FileLock::acquire(path, "--state-file").map(|lock| Self { lock })
    }

    /// Opens the file for reading, or returns `None` if it does not exist yet.
    pub fn open(&self) -> io::Result<Option<BufReader<File>>> {
        match File::open(self.lock.path()) {
            Ok(file) => Ok(Some(BufReader::with_capacity(BUFFER_BYTES, file))),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Replaces the file with what `write` writes. After any error or power cut, the file is either
    /// the complete old version or the complete new one.
    pub fn replace(
        &self,
        write: impl FnOnce(BufWriter<&File>) -> io::Result<()>,
    ) -> io::Result<()> {
        // The temporary file always has the same name, so crashes leave at most one behind.
        let temporary = with_suffix(self.lock.path(), ".tmp");
        _ = fs::remove_file(&temporary);
        let file = owner_only().create_new(true).open(&temporary)?;
        write(BufWriter::with_capacity(BUFFER_BYTES, &file))
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::rename(&temporary, self.lock.path()))
            .inspect_err(|_| _ = fs::remove_file(&temporary))?;
        // Some systems cannot sync a directory. The error is ignored, because at worst a power cut
        // then loses this one save.
        _ = File::open(self.lock.path().with_file_name("."))
            .and_then(|directory| directory.sync_all());
        Ok(())
    }
}
