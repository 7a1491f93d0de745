//! Tests of the job store's file: what is refused, who may read it, and copies of it.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use rusqlite::Connection;

use super::{
    job_server::{JobServer, job, padded_job},
    worker::EchoWorker,
};
use crate::support::{Process, paceline};

const PAGE_BYTES: usize = 4096;
const SUFFIXES: [&str; 3] = ["", "-wal", "-journal"];

/// The contents of the files with [`SUFFIXES`]. One that is missing counts as empty.
type Files = [Vec<u8>; 3];

fn beside(path: &Path, suffix: &str) -> PathBuf {
    format!("{}{suffix}", path.display()).into()
}

fn read_files(path: &Path) -> Files {
    SUFFIXES.map(|suffix| fs::read(beside(path, suffix)).unwrap_or_default())
}

fn write_files(path: &Path, files: &Files) {
    let files = SUFFIXES.iter().zip(files);
    for (suffix, contents) in files.filter(|(suffix, it)| suffix.is_empty() || !it.is_empty()) {
        fs::write(beside(path, suffix), contents).unwrap();
    }
}

/// Returns the files as they would be if a program ran `statements` on them, and was then killed.
fn after_statements(files: &Files, statements: &str) -> Files {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("jobs.db");
    write_files(&path, files);
    let connection = Connection::open(&path).unwrap();
    connection.execute_batch(statements).unwrap();
    read_files(&path)
}

#[track_caller]
fn assert_refused(path: &Path, case: &str, expected: &str) {
    let mut command = paceline();
    command.args(["serve", "--listen", "127.0.0.1:0", "--job-store"]);
    let mut process = Process::spawn(command.arg(path));
    let message = process.await_line("jobs.db");
    assert!(message.contains(expected), "{case}: {message}");
    assert!(!process.wait().success(), "{case}");
}

#[tokio::test]
async fn a_damaged_newer_or_foreign_file_is_refused_and_left_as_it_is() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("jobs.db");
    let mut server = JobServer::on_file(&path).await;
    server.submit(padded_job("j", 0..100, 2000)).await.unwrap();
    server.shut_down().await;
    let stopped = read_files(&path);
    let mut server = JobServer::on_file(&path).await;
    server.submit(job("in the log", 1)).await.unwrap();
    server.server.process.kill();
    let killed = read_files(&path);
    assert!(stopped[1].is_empty() && !killed[1].is_empty());

    let mut cases = Vec::new();
    let (length, damaged) = (stopped[0].len(), "is damaged");
    let middle = length / 2 / PAGE_BYTES * PAGE_BYTES;
    for files in [&stopped, &killed] {
        let mut add = |case, change: &dyn Fn(&mut Vec<u8>)| {
            let mut files = files.clone();
            change(&mut files[0]);
            cases.push((case, files, damaged));
        };
        add("half of it", &|it| it.truncate(middle));
        add("one byte of it", &|it| it.truncate(1));
        add("no header", &|it| it[..100].fill(0));
        add("a bad page size", &|it| it[16..18].fill(3));
        add("a bad page", &|it| it[middle..][..PAGE_BYTES].fill(0xab));
        add("a changed payload", &|it| it[middle + 100] ^= 1);
    }
    let only_log = [Vec::new(), killed[1].clone(), Vec::new()];
    cases.push(("only a log", only_log, damaged));
    let newer = after_statements(&killed, "PRAGMA user_version = 2");
    cases.push(("newer", newer, "run a newer paceline"));
    let table = "CREATE TABLE notes (text)";
    let unfinished = "PRAGMA cache_size = 1; BEGIN; INSERT INTO notes VALUES (zeroblob(200000))";
    for (case, statements) in [
        ("foreign", table.into()),
        ("with a log", format!("PRAGMA journal_mode = WAL; {table}")),
        ("with a journal", format!("{table}; {unfinished}")),
    ] {
        let files = after_statements(&Files::default(), &statements);
        cases.push((case, files, "is not a paceline job store"));
    }

    for (case, files, expected) in cases {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("jobs.db");
        write_files(&path, &files);
        assert_refused(&path, case, expected);
        assert!(read_files(&path) == files, "{case}: it has changed");
    }
}

#[tokio::test]
async fn a_file_that_is_in_use_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("jobs.db");
    let mut server = JobServer::on_file(&path).await;
    assert_refused(&path, "a server", "in use by another server");
    server.submit(job("j", 1)).await.unwrap();
    server.shut_down().await;

    let (before, other) = (read_files(&path), Connection::open(&path).unwrap());
    let lock = "PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE";
    other.execute_batch(lock).unwrap();
    assert_refused(&path, "a program", "locked by another program");
    assert!(read_files(&path) == before);
}

#[tokio::test]
#[ignore = "needs sqlite3"]
async fn a_backup_or_the_one_file_of_a_stopped_server_goes_on_and_only_its_owner_can_read_it() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("jobs.db");
    let mut server = JobServer::on_file(&path).await;
    server.submit(job("j", 100)).await.unwrap();
    let worker = EchoWorker::start(&server, 50).await;
    server.await_progress("j", |it| it.succeeded >= 10).await;
    let early = server.results("j").await;
    for backup in [".backup backup.db", "VACUUM INTO 'vacuumed.db'"] {
        let mut command = Command::new("sqlite3");
        let status = command.current_dir(&folder).args(["jobs.db", backup]);
        assert!(status.status().unwrap().success());
    }
    worker.allow(50);
    let results = server.finish("j", 100).await;
    server.shut_down().await;
    fs::copy(&path, folder.path().join("copy.db")).unwrap();

    for (name, kept) in [
        ("backup.db", &early),
        ("vacuumed.db", &early),
        ("copy.db", &results),
    ] {
        let path = folder.path().join(name);
        let server = JobServer::on_file(&path).await;
        let _worker = EchoWorker::unlimited(&server).await;
        assert!(server.finish("j", 100).await.starts_with(kept), "{name}");
        assert!(beside(&path, "-wal").exists());
    }
    for file in fs::read_dir(&folder).unwrap().map(Result::unwrap) {
        let mode = file.metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{file:?}");
    }
}
