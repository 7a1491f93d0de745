//! Turns SQLite's errors into those that callers get.

use rusqlite::{Error, ErrorCode, ffi};

use crate::fault::{Fault, Reason};

pub fn fault(error: &Error) -> Fault {
    if is_full(error) {
        let message = format!(
            "the job store's disk is full or cannot be written ({error}): \
             free some space on it, or delete jobs that you no longer need"
        );
        Fault::new(Reason::ServerFull, message)
    } else if is_damage(error) {
        let message = format!("the job store's file is damaged ({error}): restore a backup");
        Fault::new(Reason::JobDamaged, message)
    } else {
        let message = format!("the job store's file cannot be used ({error}): try again shortly");
        Fault::new(Reason::StoreUnavailable, message)
    }
}

/// Any error but SQLite's own means that a column has a value of the wrong type.
pub fn is_damage(error: &Error) -> bool {
    (error.sqlite_error_code())
        .is_none_or(|code| matches!(code, ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
}

/// A quota, or a bound on a file's size, shows as a failed write.
pub fn is_full(error: &Error) -> bool {
    let code = error.sqlite_error().map(|error| error.extended_code.get());
    error.sqlite_error_code() == Some(ErrorCode::DiskFull)
        || matches!(
            code,
            Some(ffi::SQLITE_IOERR_WRITE | ffi::SQLITE_IOERR_SHMSIZE)
        )
}
