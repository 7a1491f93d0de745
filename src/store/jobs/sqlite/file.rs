//! Opens the job store's file, and refuses one that is damaged, newer or somebody else's.

use std::{
    fs::{self, File},
    io::{self, Read},
    ops::Range,
    path::Path,
    time::Duration,
};

use rusqlite::{Connection, ErrorCode, OpenFlags, config::DbConfig};

use super::{
    faults::{is_damage, is_full},
    space::Space,
};
use crate::store::{
    file_lock::{self, FileLock},
    jobs::{checksum, storage::FORMAT_VERSION},
};

/// This marks the file as paceline's. It is "PcLn" in ASCII.
const APPLICATION_ID: i32 = 0x5063_4c6e;
const SQLITE_HEADER: &[u8] = b"SQLite format 3\0";
const APPLICATION_ID_IN_HEADER: Range<usize> = 68..72;
/// Until its first checkpoint, a new file has only one page, which lacks the application id.
const MAX_UNMARKED_BYTES: u64 = 4096;
/// A file up to this size is checked in full, which takes about a second. In a larger one, only the
/// list of jobs is, so that the start stays quick. Its blocks are checked as they are read.
const MAX_FULL_CHECK_BYTES: u64 = 256 << 20;
/// A second reader keeps a long read from delaying all others.
const READERS: usize = 2;
/// Only another program, such as one that makes a backup, ever holds a lock for long.
const BUSY_TIMEOUT: Duration = Duration::from_secs(1);

pub struct OpenFile {
    pub writer: Connection,
    pub readers: Vec<Connection>,
    pub space: Space,
    pub lock: FileLock,
}

/// Each message is worded to follow "the job store PATH".
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{0}")]
    Lock(io::Error),
    #[error("is not a paceline job store, or is damaged: pass another path to --job-store")]
    NotAJobStore,
    #[error(
        "has format version {0}, and this paceline reads only up to version {FORMAT_VERSION}: \
         run a newer paceline"
    )]
    NewerVersion(u32),
    #[error("is locked by another program: close that one, or wait for it to finish")]
    Busy,
    #[error(
        "is damaged ({0}): restore a backup, without the old -wal and -shm files beside it, \
         or move all three away to start with no jobs"
    )]
    Damaged(String),
    #[error(
        "cannot be opened ({0}): check that the server may write to it and to its directory, \
         and that the disk has space"
    )]
    Unusable(String),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        Self::Unusable(error.to_string())
    }
}

impl From<rusqlite::Error> for OpenError {
    fn from(error: rusqlite::Error) -> Self {
        // SQLite has only a general code for a missing table or an unsupported header.
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy) => Self::Busy,
            Some(code) if code != ErrorCode::Unknown && !is_damage(&error) => {
                Self::Unusable(error.to_string())
            }
            _ => Self::Damaged(error.to_string()),
        }
    }
}

pub fn open(path: &Path) -> Result<OpenFile, OpenError> {
    let lock = FileLock::acquire(path, "--job-store").map_err(OpenError::Lock)?;
    // SQLite gives some relative names a meaning of their own, such as ":memory:".
    let path = std::path::absolute(lock.path())?;
    // SQLite gives its other files the permissions of this one.
    let space = Space::open(&path)?;
    check_header(&path)?;

    let writer = connect(&path)?;
    writer.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    // The first read creates the index of the write-ahead log, which needs space.
    match writer.execute_batch("SELECT 1 FROM sqlite_schema") {
        Err(error) if is_full(&error) => space.release_reserve(),
        outcome => outcome?,
    }
    let is_new = is_new(&writer)?;
    if !is_new {
        check_contents(&writer, fs::metadata(&path)?.len() <= MAX_FULL_CHECK_BYTES)?;
    }
    writer.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
    restrict_to_owner(&path);
    prepare(&writer, is_new)?;

    let reader = |_| {
        let reader = connect(&path)?;
        // A query opens the write-ahead log, so that no file needs to be opened later.
        reader.execute_batch("PRAGMA query_only = ON; SELECT 1 FROM totals WHERE FALSE")?;
        Ok(reader)
    };
    Ok(OpenFile {
        readers: (0..READERS).map(reader).collect::<rusqlite::Result<_>>()?,
        writer,
        space,
        lock,
    })
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    Ok(connection)
}

/// SQLite would take a file of one byte for an empty one, would delete the write-ahead log of an
/// empty one, and would roll back another program's unfinished transaction.
fn check_header(path: &Path) -> Result<(), OpenError> {
    let mut header = Vec::new();
    (File::open(path)?.take(APPLICATION_ID_IN_HEADER.end as u64)).read_to_end(&mut header)?;
    let may_be_ours = header.get(APPLICATION_ID_IN_HEADER) == Some(&APPLICATION_ID.to_be_bytes())
        || fs::metadata(path)?.len() <= MAX_UNMARKED_BYTES;
    let has_log = fs::metadata(file_lock::with_suffix(path, "-wal")).is_ok_and(|it| it.len() > 0);
    match &header[..] {
        [] if has_log => Err(OpenError::Damaged(
            "it is empty, but has a -wal file beside it".into(),
        )),
        [] => Ok(()),
        _ if header.starts_with(SQLITE_HEADER) && may_be_ours => Ok(()),
        _ => Err(OpenError::NotAJobStore),
    }
}

fn is_new(connection: &Connection) -> Result<bool, OpenError> {
    let number = |query| connection.query_one(query, [], |row| row.get::<_, i64>(0));
    let application = number("PRAGMA application_id")?;
    let version = number("PRAGMA user_version")? as u32;
    match (application == i64::from(APPLICATION_ID), version) {
        (true, FORMAT_VERSION) => Ok(false),
        (true, 0) => Err(OpenError::Damaged("it has no format version".into())),
        (true, _) => Err(OpenError::NewerVersion(version)),
        _ if application == 0 && number("SELECT count(*) FROM sqlite_schema")? == 0 => Ok(true),
        _ => Err(OpenError::NotAJobStore),
    }
}

fn check_contents(connection: &Connection, is_full_check: bool) -> Result<(), OpenError> {
    let check = match is_full_check {
        true => "PRAGMA integrity_check(1)",
        false => "PRAGMA integrity_check(jobs)",
    };
    let report: String = connection.query_row(check, [], |row| row.get(0))?;
    if report != "ok" {
        let problem = report.lines().last().unwrap_or_default();
        return Err(OpenError::Damaged(problem.into()));
    }
    connection.query_one(
        "SELECT jobs, (SELECT count(*) FROM deleted) FROM totals",
        [],
        |_| Ok(()),
    )?;
    check_values(connection, "SELECT input, control, progress FROM jobs")?;
    if is_full_check {
        check_values(connection, "SELECT value FROM blocks")?;
    }
    Ok(())
}

fn check_values(connection: &Connection, query: &str) -> Result<(), OpenError> {
    let mut statement = connection.prepare(query)?;
    let columns = statement.column_count();
    let mut rows = statement.query([])?;
    while let Some(row) = rows.next()? {
        for column in 0..columns {
            let value = row.get_ref(column)?.as_blob().ok();
            if value.and_then(checksum::verify).is_none() {
                return Err(OpenError::Damaged("a checksum is wrong".into()));
            }
        }
    }
    Ok(())
}

fn prepare(writer: &Connection, is_new: bool) -> rusqlite::Result<()> {
    if is_new {
        // This must come before anything is written.
        writer.pragma_update(None, "auto_vacuum", "INCREMENTAL")?;
    }
    writer.pragma_update(None, "journal_mode", "WAL")?;
    writer.pragma_update(None, "synchronous", "FULL")?;
    // A plain sync on macOS does not flush the disk's own cache.
    writer.pragma_update(None, "fullfsync", true)?;
    // The log shrinks to this after a large transaction. It is twice its usual size.
    writer.pragma_update(None, "journal_size_limit", 8 << 20)?;
    if is_new {
        let transaction = writer.unchecked_transaction()?;
        transaction.execute_batch(include_str!("schema.sql"))?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", FORMAT_VERSION)?;
        transaction.commit()?;
        // This puts the version in the file itself, where a copy of only that file has it too.
        writer.query_one("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?;
    }
    Ok(())
}

/// A restored backup, or a file that was created empty, may be readable by others.
fn restrict_to_owner(path: &Path) {
    #[cfg(unix)]
    for file in ["", "-wal", "-shm"].map(|suffix| file_lock::with_suffix(path, suffix)) {
        let owner_only = std::os::unix::fs::PermissionsExt::from_mode(0o600);
        if let Err(error) = fs::set_permissions(&file, owner_only)
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!(?file, %error, "cannot make the job store readable by its owner alone");
        }
    }
}
