//! Opens and locks the file that `--output` names.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use crate::cli::{
    exit::Failure,
    files::{is_same_file, with_suffix},
};

pub struct OutputFile {
    pub file: File,
    /// This is false for a pipe or a device, which is neither locked nor read back.
    pub is_regular: bool,
    pub has_results: bool,
}

impl OutputFile {
    /// Opens the file for appending, and leaves its contents unchanged.
    pub fn open(path: &Path, input: Option<&File>) -> Result<Self, Failure> {
        let write_error = |error| Self::write_error(path, error);
        let refuse = |reason: &str| Err(Failure::usage(format!("{path:?} {reason}")));
        let file = File::options().append(true).create(true).open(path);
        let file = file.map_err(write_error)?;
        let is_regular = file.metadata().map_err(write_error)?.is_file();
        if is_regular && input.is_some_and(|input| is_same_file(input, &file)) {
            return refuse("is the input too: pass another file to --output");
        }
        // Other errors are ignored, because some file systems do not support locks.
        if is_regular && let Err(TryLockError::WouldBlock) = file.try_lock() {
            return refuse(
                "is being written by another process: wait for it, or pass another file to --output",
            );
        }
        Ok(Self {
            has_results: is_regular && file.metadata().map_err(write_error)?.len() > 0,
            is_regular,
            file,
        })
    }

    /// Opens the file for results whose input is unknown. Any record of an earlier input is removed,
    /// because `map --resume` would trust it.
    pub fn create(path: &Path, overwrite: bool) -> Result<File, Failure> {
        let output = Self::open(path, None)?;
        if output.has_results && !overwrite {
            return Err(Failure::usage(format!(
                "{path:?} is not empty: add --overwrite to discard it"
            )));
        }
        if output.is_regular {
            let write_error = |error| Self::write_error(path, error);
            // On Windows, a handle that only appends cannot truncate.
            File::create(path).map_err(write_error)?;
            let resume_path = Self::resume_path(&path.canonicalize().map_err(write_error)?);
            if resume_path.exists() {
                let removed = fs::remove_file(&resume_path);
                removed.map_err(|error| Self::write_error(&resume_path, error))?;
            }
        }
        Ok(output.file)
    }

    /// Returns where the input of the output file at this canonical path is recorded.
    pub fn resume_path(real_path: &Path) -> PathBuf {
        with_suffix(real_path, ".resume")
    }

    pub fn write_error(path: &Path, error: io::Error) -> Failure {
        Failure::usage(format!("cannot write {path:?}: {error}"))
    }
}
