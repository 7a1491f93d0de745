//! Keeps a second server from using a file, and other users from reading it.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

/// Linux follows at most this many symbolic links in a path.
const MAX_SYMLINKS: usize = 40;

pub struct FileLock {
    path: PathBuf,
    /// The lock is on a separate file, because the state file is replaced at every save, and SQLite
    /// has locks of its own. The operating system releases the lock however the process ends.
    _lock: File,
}

impl FileLock {
    /// Locks the file that was passed to `flag`. Error messages are worded to follow its name.
    pub fn acquire(path: &Path, flag: &str) -> io::Result<Self> {
        let path = follow_links(path);
        if fs::metadata(&path).is_ok_and(|found| !found.is_file()) {
            return Err(io::Error::other(format!(
                "is not a regular file: pass {flag} the path of a file, such as DIRECTORY/NAME"
            )));
        }
        let lock_path = with_suffix(&path, ".lock");
        let cannot_lock = |error: io::Error| {
            let message = format!(
                "cannot be locked through {lock_path:?} ({error}): \
                 put it in a directory that exists and that the server may write to"
            );
            io::Error::new(error.kind(), message)
        };
        let lock = (owner_only().create(true).open(&lock_path)).map_err(cannot_lock)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(io::Error::new(
                ErrorKind::ResourceBusy,
                "is in use by another server: stop that one, or give each a file of its own",
            )),
            Err(TryLockError::Error(error)) => Err(cannot_lock(error)),
        }
    }

    /// Returns the file's own path, which is not a symbolic link.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

/// Resolves symbolic links, so that two names for one file share a lock, and so that a save
/// replaces the file instead of the link.
fn follow_links(path: &Path) -> PathBuf {
    let follow = |link: &PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
    let chain = std::iter::successors(Some(path.to_owned()), follow);
    chain.take(MAX_SYMLINKS).last().unwrap_or_default()
}

pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Returns options that create a file which only its owner can read, because keys and payloads
/// often contain personal data.
pub fn owner_only() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}
