//! Tests of a file that cannot grow, and of giving its space back (S7 in docs/rules.md).

use std::{fs, path::Path, process::Command, time::Duration};

use paceline::client::Client;

use super::{
    job_server::{JobServer, job, padded_job, reason, unserved_job},
    worker::{EchoWorker, SLOTS},
};
use crate::{
    replicas::slow_claim,
    support::{Server, paceline, until},
};

const MAX_FILE_BYTES: u64 = 2 << 20;

/// A bound on the size of its files stands in for a full disk, which only root could set up.
async fn start_bounded(path: &Path) -> JobServer {
    let mut command = Command::new("prlimit");
    command
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap());
    command.arg(format!("--fsize={MAX_FILE_BYTES}:"));
    command.arg(paceline().get_program());
    command.args(["serve", "--listen", "127.0.0.1:0", "--job-store"]);
    JobServer::connect(Server::spawn(command.arg(path))).await
}

fn lift_bound(server: &JobServer) {
    let process = format!("--pid={}", server.server.process.child.id());
    let mut command = Command::new("prlimit");
    let status = command.args([&process, "--fsize=unlimited:"]).status();
    assert!(status.unwrap().success());
}

/// Submits until not even a small item fits, and returns the number that were stored.
async fn fill(server: &JobServer, id: &str) -> u64 {
    let mut stored = 0;
    for bytes in [100_000, 5_000] {
        let request = |index| unserved_job(id, index..index + 1, bytes);
        let refused = loop {
            match server.submit(request(stored)).await {
                Ok(_) => stored += 1,
                refused => break refused,
            }
        };
        assert_eq!(reason(refused), "SERVER_FULL");
    }
    stored
}

#[tokio::test]
#[ignore = "needs prlimit"]
async fn on_a_full_disk_jobs_wait_and_can_be_read_stopped_and_deleted() {
    // The items fit within the bound, but not together with their results.
    const ITEMS: u64 = 600;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("jobs.db");
    let mut first = start_bounded(&path).await;
    (first.submit(padded_job("j", 0..ITEMS, 2000)).await).unwrap();
    let worker = EchoWorker::start(&first, 5).await;
    first.await_progress("j", |it| it.succeeded == 5).await;
    let early = first.results("j").await;
    let stored = fill(&first, "filler").await;
    first.stop("filler").await;
    // The failures so far must have been read from the log, so that none counts as the next one.
    first.server.process.await_line("stored job stopped");

    first.await_failure_after(|| worker.allow(20)).await;
    worker.allow(ITEMS as usize);
    // This is long enough for the job to try its write again.
    tokio::time::sleep(Duration::from_millis(600)).await;
    assert!(worker.started() <= 5 + 20 + u64::from(SLOTS));
    assert!(first.results("j").await.starts_with(&early));
    let client = Client::connect(&first.server.address).await.unwrap();
    let decision = client.try_consume(slow_claim("k", 1)).await;
    assert!(decision.unwrap().allowed);
    drop(worker);
    first.server.process.kill();

    let mut second = start_bounded(&path).await;
    assert_eq!(second.progress("filler").await.received, stored);
    let saved = second.progress("j").await.succeeded;
    second.delete("filler").await.unwrap();
    let worker = EchoWorker::start(&second, 30).await;
    (second.await_progress("j", |it| it.succeeded == saved + 30)).await;
    (second.await_failure_after(|| worker.allow(ITEMS as usize))).await;
    assert!(second.progress("j").await.succeeded < ITEMS);

    lift_bound(&second);
    let results = second.finish("j", ITEMS).await;
    assert!(results.starts_with(&early));
    assert_eq!(worker.started(), ITEMS - saved);
    second.shut_down().await;
    // A file of this size is checked in full at the start.
    assert!(JobServer::on_file(&path).await.results("j").await == results);
}

#[tokio::test]
async fn a_deletion_shrinks_the_file_even_if_the_server_is_killed_before_that() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("jobs.db");
    let megabytes = || {
        let files = fs::read_dir(&folder).unwrap().flatten();
        let sizes = files.filter_map(|file| file.metadata().ok());
        sizes.map(|it| it.len()).sum::<u64>() / 1_000_000
    };
    let mut first = JobServer::on_file(&path).await;
    for id in ["a", "b"] {
        (first.submit(unserved_job(id, 0..200, 60_000)).await).unwrap();
    }
    first.submit(job("kept", 10)).await.unwrap();
    first.delete("a").await.unwrap();
    until("the file to shrink", async || megabytes() == 12).await;

    // The file cannot shrink while this reads what it was before.
    let reader = rusqlite::Connection::open(&path).unwrap();
    reader.execute_batch("BEGIN; SELECT 1 FROM jobs").unwrap();
    let is_gone = until("the job to go", async || first.get("b").await.is_err());
    let deleting = async {
        _ = first.delete("b").await;
        std::future::pending().await
    };
    tokio::select! {
        () = is_gone => {}
        () = deleting => {}
    }
    first.server.process.kill();
    assert!(megabytes() >= 12);
    let keeps_log = rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;
    reader.set_db_config(keeps_log, true).unwrap();
    drop(reader);

    let second = JobServer::on_file(&path).await;
    until("the file to shrink", async || megabytes() == 0).await;
    let _worker = EchoWorker::unlimited(&second).await;
    second.finish("kept", 10).await;
}
