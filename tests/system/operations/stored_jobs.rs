//! Stored jobs in the Admin service's status and lists.

use paceline::proto::{stored_jobs_client::StoredJobsClient, *};
use prost::Message;
use tempfile::TempDir;

use super::{
    manual_streams::{Job, Worker},
    rpc_helpers::{admin, await_status, claim},
};
use crate::support::{Server, http, redis::Redis, signal};

const PAYLOAD: &str = "a private payload";

/// Starts a server with a job store in a file, and an HTTP listener.
pub fn server_with_job_store(flags: &[&str]) -> (Server, TempDir) {
    let folder = TempDir::new().unwrap();
    let store = format!("--job-store={}", folder.path().join("jobs.db").display());
    let flags = [&[&store, "--http-listen=127.0.0.1:0"], flags].concat();
    (Server::start(&flags), folder)
}

pub async fn server_on_redis(redis: &Redis, flags: &[&str]) -> Server {
    let store = ["--store", &redis.url(), "--job-store=redis"];
    let server = Server::start(&[&store[..], &["--http-listen=127.0.0.1:0"], flags].concat());
    await_status(&server, |status| error(status).is_empty()).await;
    server
}

/// Stores a job for the handler `fetch`. Without items, it is done at once.
pub async fn submit(server: &Server, id: &str, name: &str, items: usize) {
    let spec = JobSpec {
        handler: "fetch".into(),
        name: name.into(),
        ..Default::default()
    };
    submit_spec(server, id, spec, items).await;
}

async fn submit_spec(server: &Server, id: &str, spec: JobSpec, items: usize) {
    let item = Item {
        payload: Some(Payload {
            kind: Some(payload::Kind::Text(PAYLOAD.into())),
        }),
        ..Default::default()
    };
    let request = SubmitJobRequest {
        id: id.into(),
        job: Some(spec),
        items: vec![item; items],
        ..Default::default()
    };
    let mut stub = StoredJobsClient::new(server.channel().await);
    stub.submit_job(request).await.unwrap();
}

pub async fn stop(server: &Server, id: &str) {
    let mut stub = StoredJobsClient::new(server.channel().await);
    let request = StopJobRequest { id: id.into() };
    stub.stop_job(request).await.unwrap();
}

/// Returns the numbers of all, running and queued jobs.
pub fn usage(status: &GetStatusResponse) -> Option<[u64; 3]> {
    let usage = status.job_store.as_ref()?.usage?;
    Some([usage.jobs, usage.running, usage.queued])
}

fn error(status: &GetStatusResponse) -> &str {
    &status.job_store.as_ref().unwrap().error
}

fn progress(job: &JobInfo) -> Progress {
    job.progress.clone().unwrap()
}

#[tokio::test]
async fn without_a_job_store_nothing_is_shown() {
    let server = Server::start(&["--http-listen=127.0.0.1:0"]);
    for path in ["GET /status.json", "GET /metrics"] {
        let body = http::request(&server.http_address(), path, &[], "").body;
        assert!(body.contains("store"), "{body}");
        for word in ["stored", "jobStore", "job_store"] {
            assert!(!body.contains(word), "{body}");
        }
    }
}

/// `runner` must have room for one stored job. `observer` may be another replica.
async fn check_that_active_jobs_come_first(runner: &Server, observer: &Server) {
    submit(runner, "running", "crawl", 3).await;
    await_status(runner, |status| status.jobs.len() == 1).await;
    submit(runner, "queued", "", 3).await;
    for number in 0..22 {
        submit(runner, &format!("done-{number}"), "", 0).await;
    }
    let status = await_status(observer, |status| {
        let is_waiting =
            |job: &StoredJob| job.progress.as_ref().unwrap().waiting_for() == WaitReason::Worker;
        usage(status) == Some([24, 1, 1]) && status.stored_jobs.iter().any(is_waiting)
    })
    .await;
    let ids = Vec::from_iter(status.stored_jobs.iter().map(|job| job.id.clone()));
    assert_eq!(ids[..2], ["queued", "running"]);
    let newest = (2..22).rev().map(|number| format!("done-{number}"));
    assert_eq!(ids[2..], Vec::from_iter(newest));
    assert_eq!(status.stored_jobs[1].spec.as_ref().unwrap().name, "crawl");
    assert!(status.stored_jobs[2].expire_time.is_some());
    assert!(!format!("{status:?}").contains(PAYLOAD));
}

#[tokio::test]
async fn finished_jobs_do_not_push_running_and_queued_ones_out_of_the_status() {
    let (server, _folder) = server_with_job_store(&["--max-running-stored-jobs=1"]);
    check_that_active_jobs_come_first(&server, &server).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_shows_the_stored_jobs_that_another_runs() {
    let redis = Redis::start();
    let runner = server_on_redis(&redis, &["--max-running-stored-jobs=1"]).await;
    // This replica has no room for jobs, so it runs none.
    let observer = server_on_redis(&redis, &["--max-running-stored-jobs=0"]).await;
    check_that_active_jobs_come_first(&runner, &observer).await;
}

#[tokio::test]
async fn the_status_has_a_bounded_part_of_large_and_numerous_jobs() {
    let (server, _folder) = server_with_job_store(&[]);
    for number in 0..75 {
        let spec = JobSpec {
            handler: "h".repeat(1024),
            name: "n".repeat(1024),
            claims: Vec::from_iter((0..8).map(|key| claim(&format!("{key:0>500}"), 1))),
            ..Default::default()
        };
        submit_spec(&server, &format!("{number:0>128}"), spec, 1).await;
    }
    let mut status = await_status(&server, |status| usage(status) == Some([75, 75, 0])).await;
    assert!((50..=70).contains(&status.stored_jobs.len()));
    status.jobs.clear();
    assert!(status.encoded_len() < 200 << 10);
}

#[tokio::test]
async fn a_resumed_job_is_listed_with_its_whole_counts_and_a_call_with_its_id_is_not() {
    let (server, _folder) = server_with_job_store(&[]);
    let mut stub = server.stub().await;
    let id = "resumed";
    let mut worker = Worker::start(&mut stub, "box", vec!["fetch".into()]).await;
    submit(&server, id, "stored", 5).await;
    let tasks = worker.receive(2, |message| message.tasks).await;
    worker.answer(&tasks[0], None);
    worker.answer(&tasks[1], Some(TaskError::default()));
    await_status(&server, |status| {
        let mut saved = status.stored_jobs.iter().flat_map(|job| &job.progress);
        saved.any(|it| it.succeeded + it.failed == 2)
    })
    .await;
    stop(&server, id).await;
    drop(worker);
    await_status(&server, |it| it.jobs.is_empty() && it.workers.is_empty()).await;

    let call = Job::start(&mut stub, "call", 7).await;
    submit(&server, &call.id, "namesake", 9).await;
    await_status(&server, |status| status.jobs.len() == 2).await;
    let resume = ResumeJobRequest {
        id: id.into(),
        ..Default::default()
    };
    let mut stored = StoredJobsClient::new(server.channel().await);
    stored.resume_job(resume).await.unwrap();
    let status = await_status(&server, |it| it.jobs.get(2).is_some_and(|job| job.stored)).await;
    let mut admin = admin(&server).await;
    let listed = admin.list_jobs(ListJobsRequest::default()).await.unwrap();
    for jobs in [status.jobs, listed.into_inner().jobs] {
        let counts = jobs.iter().map(|job| {
            let it = progress(job);
            (job.stored, [it.received, it.succeeded, it.failed])
        });
        let expected = [(false, [7, 0, 0]), (true, [9, 0, 0]), (true, [5, 1, 1])];
        assert_eq!(Vec::from_iter(counts), expected);
        let age = |job: &JobInfo| job.age.map(|age| (age.seconds, age.nanos));
        assert!(progress(&jobs[2]).input_complete && age(&jobs[2]) > age(&jobs[0]));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_status_is_served_while_the_job_store_is_frozen() {
    let redis = Redis::start();
    let server = server_on_redis(&redis, &[]).await;
    submit(&server, "nightly", "", 3).await;
    await_status(&server, |status| usage(status) == Some([1, 1, 0])).await;

    signal(redis.process_id(), "STOP");
    let status = await_status(&server, |status| usage(status).is_none()).await;
    assert!(!error(&status).is_empty() && status.stored_jobs.is_empty());
    assert!(status.jobs[0].stored && progress(&status.jobs[0]).received == 3);
    let metrics = http::request(&server.http_address(), "GET /metrics", &[], "").body;
    assert!(metrics.contains("\npaceline_job_store_up 0\n"), "{metrics}");
    assert!(!metrics.contains("paceline_stored_jobs"), "{metrics}");

    signal(redis.process_id(), "CONT");
    await_status(&server, |status| {
        error(status).is_empty() && status.stored_jobs.len() == 1
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_store_that_refuses_writes_is_shown_as_failing_with_its_jobs() {
    let redis = Redis::start();
    let server = server_on_redis(&redis, &[]).await;
    submit(&server, "nightly", "", 1).await;
    let mut worker = Worker::start(&mut server.stub().await, "box", vec!["fetch".into()]).await;
    let tasks = worker.receive(1, |message| message.tasks).await;
    redis.query::<()>("CONFIG SET maxmemory 1");
    worker.answer(&tasks[0], None);
    await_status(&server, |status| {
        error(status).contains("memory") && status.stored_jobs.len() == 1
    })
    .await;
}
