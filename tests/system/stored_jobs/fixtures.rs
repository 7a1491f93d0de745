//! Tests that version 1 of both stores' formats, and of cursors, can still be used.
//!
//! The samples were written with the clock set to the year 2100, so their jobs do not expire and
//! their limits do not refill. Each has these jobs, whose six items are their own indexes:
//!
//! | Job | State |
//! |---|---|
//! | `done` | Done |
//! | `stopped` | Stopped, with three results |
//! | `half` | Running under a limit of its own, with three results |
//! | `spent` | Running, with three results, which used up its limit of 3/h |
//! | `retried` | Done. Items 1 and 4 failed and were retried, and item 4 failed again |
//! | `open` | Has three items with their results, and awaits more |
//!
//! `cursors.txt` has the cursors after three results of `half`, and from before the retry.

use std::fs;

use paceline::proto::{JobState, ReadResultsRequest, WaitReason};

use super::{
    job_server::{JobServer, job, reading, reason, value},
    worker::EchoWorker,
};
use crate::support::redis::Redis;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/job-store-v1");

/// Returns the values that follow a saved cursor.
async fn read_on(
    server: &JobServer,
    [store, id, order]: [&str; 3],
) -> Result<Vec<String>, tonic::Status> {
    let cursors = fs::read_to_string(format!("{FIXTURES}/cursors.txt")).unwrap();
    let name = format!("{store} {id} {order} ");
    let cursor = cursors.lines().find_map(|line| line.strip_prefix(&name));
    let request = ReadResultsRequest {
        cursor: cursor.unwrap().into(),
        ordered: order == "ordered",
        ..reading(id)
    };
    let results = server.read(request).await?;
    let mut values: Vec<_> = results.iter().map(|it| value(it).to_owned()).collect();
    values.sort();
    Ok(values)
}

async fn read_and_finish(server: JobServer, store: &str) {
    use JobState::{Done, Running, Stopped};
    for (id, state, stop_reason, counts) in [
        ("done", Done, "", (6, 6, 0)),
        ("stopped", Stopped, "JOB_CANCELLED", (6, 3, 0)),
        ("half", Running, "", (6, 3, 0)),
        ("spent", Running, "", (6, 3, 0)),
        ("retried", Done, "", (6, 5, 1)),
        ("open", Running, "", (3, 3, 0)),
    ] {
        let job = server.get(id).await.unwrap();
        assert_eq!((job.state(), &*job.stop_reason), (state, stop_reason));
        let it = job.progress.unwrap();
        assert_eq!((it.received, it.succeeded, it.failed), counts, "{id}");
    }
    let retried = read_on(&server, [store, "retried", "unordered"]).await;
    assert_eq!(retried.unwrap(), ["1", "Refused"]);
    let outdated = read_on(&server, [store, "retried", "ordered"]).await;
    assert_eq!(reason(outdated), "INVALID_REQUEST");

    let worker = EchoWorker::unlimited(&server).await;
    server.resume("stopped", false).await;
    server.resume("retried", true).await;
    for id in ["done", "open"] {
        server.submit(job(id, 6)).await.unwrap();
    }
    for id in ["done", "stopped", "half", "retried", "open"] {
        server.finish(id, 6).await;
    }
    for order in ["ordered", "unordered"] {
        let rest = read_on(&server, [store, "half", order]).await;
        assert_eq!(rest.unwrap(), ["3", "4", "5"]);
    }
    (server.await_progress("spent", |it| it.waiting_for() == WaitReason::Tokens)).await;
    assert_eq!(worker.started(), 3 + 3 + 1 + 3);
    server.delete("spent").await.unwrap();
}

#[tokio::test]
async fn the_jobs_in_a_version_1_file_can_be_read_and_finished() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("jobs.db");
    fs::copy(format!("{FIXTURES}/jobs.db"), &path).unwrap();
    let server = JobServer::on_file(&path).await;
    read_and_finish(server, "file").await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_jobs_in_version_1_of_the_redis_keys_can_be_read_and_finished() {
    let folder = tempfile::tempdir().unwrap();
    let dump = folder.path().join("dump.rdb");
    fs::copy(format!("{FIXTURES}/redis.rdb"), dump).unwrap();
    let redis = Redis::start_with("redis-server", &format!("dir {:?}", folder.path()), &[]);
    read_and_finish(JobServer::on_redis(&redis.url()).await, "redis").await;
}
