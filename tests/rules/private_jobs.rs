//! Jobs and workers with a `pairing_token`.

use futures_util::{StreamExt, stream};
use paceline::{client::Client, proto::admin_client::AdminClient, server::Config};
use sha2::{Digest, Sha256};
use tonic::{Request, Status, Streaming};

use crate::support::*;

const MINE: &[u8] = b"sixteen bytes: a";
const THEIRS: &[u8] = b"sixteen bytes: b";
const PUBLIC: &[u8] = b"";

fn job(handler: &str, token: &[u8]) -> JobSpec {
    JobSpec {
        handler: handler.into(),
        pairing_token: token.into(),
        ..Default::default()
    }
}

fn registration(handler: &str, token: &[u8]) -> Registration {
    Registration {
        handlers: vec![handler.into()],
        pairing_token: token.into(),
        ..Default::default()
    }
}

/// Returns a request that sends one message and stays open, with the bearer token `t`.
fn open_request<T: Send + 'static>(first: T) -> Request<stream::BoxStream<'static, T>> {
    let mut request = Request::new(stream::iter([first]).chain(stream::pending()).boxed());
    (request.metadata_mut()).insert("authorization", "Bearer t".parse().unwrap());
    request
}

async fn open_job(
    server: &TestServer,
    spec: JobSpec,
) -> Result<Streaming<MapJobsResponse>, Status> {
    let request = open_request(MapJobsRequest {
        job: Some(spec),
        items: Vec::new(),
    });
    let mut responses = server.stub().map_jobs(request).await?.into_inner();
    responses.message().await.map(|_| responses)
}

async fn open_worker(
    server: &TestServer,
    registration: Registration,
) -> Result<Streaming<WorkResponse>, Status> {
    let request = open_request(WorkRequest {
        registration: Some(registration),
        ..Default::default()
    });
    let mut responses = server.stub().work(request).await?.into_inner();
    responses.message().await.map(|_| responses)
}

#[tokio::test(start_paused = true)]
async fn a_job_reaches_only_the_workers_with_its_token() {
    let server = TestServer::start().await;
    let mut workers = Vec::new();
    for token in [MINE, THEIRS, PUBLIC] {
        let worker = server.worker_with(registration("h", token), echo_after(10));
        workers.push(worker.await);
    }
    for (token, count) in [(MINE, 3), (THEIRS, 5), (PUBLIC, 7)] {
        server.job(job("h", token), items(count)).await.done().await;
    }
    let tasks = workers.iter().map(|worker| worker.log().tasks);
    assert_eq!(Vec::from_iter(tasks.map(|it| it.len())), [3, 5, 7]);
    assert_eq!(workers[0].log().tasks[0].handler, "h");
}

#[tokio::test(start_paused = true)]
async fn no_worker_lists_only_the_handlers_that_the_job_could_use() {
    let server = TestServer::start().await;
    let mut workers = Vec::new();
    for (name, token) in [("mine", MINE), ("theirs", THEIRS), ("public", PUBLIC)] {
        let worker = server.worker_with(registration(name, token), echo_after(0));
        workers.push(worker.await);
    }
    for (name, token, listed) in [("mine", PUBLIC, "public"), ("public", MINE, "mine")] {
        let (_, status, _) = server.job(job(name, token), items(1)).await.failed().await;
        assert!(code_and_reason(&status).ends_with("NO_WORKER"));
        let list = format!("(handlers with workers: \"{listed}\")");
        assert!(status.message().ends_with(&list), "{status}");
    }
}

#[tokio::test(start_paused = true)]
async fn operators_see_a_private_pair_without_its_handler() {
    let server = TestServer::start().await;
    let _worker = open_worker(&server, registration("hidden", MINE)).await;
    let _job = open_job(&server, job("hidden", MINE)).await;
    let mut admin = AdminClient::new(server.embedded.channel());
    let status = admin.get_status(GetStatusRequest {}).await.unwrap();
    assert_eq!(status.get_ref().jobs[0].handler, "(private)");
    assert_eq!(status.get_ref().workers[0].handlers, ["(private)"]);
}

#[tokio::test(start_paused = true)]
async fn a_token_of_the_wrong_length_is_refused_without_being_shown() {
    let server = TestServer::start().await;
    for token in [&MINE[..15], &MINE.repeat(65)] {
        let job = open_job(&server, job("h", token)).await;
        let worker = open_worker(&server, registration("h", token)).await;
        for status in [job.unwrap_err(), worker.unwrap_err()] {
            assert_eq!(code_and_reason(&status), "InvalidArgument INVALID_REQUEST");
            assert!(status.message().contains("pairing_token"), "{status}");
            assert!(!status.message().contains("sixteen"), "{status}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_private_pair_needs_its_keys_and_bounds_but_no_other_scope() {
    let digest = Sha256::digest("t").into_iter();
    let digest: String = digest.map(|byte| format!("{byte:02x}")).collect();
    let config = format!(
        "[[clients]]\nname = 'c'\ntoken_sha256 = '{digest}'\nkeys = ['own']\nmax_jobs = 1\nmax_workers = 1"
    );
    let server = TestServer::start_with(|it| it.config = Some(Config::Text(config))).await;
    let claiming = |key, token| JobSpec {
        claims: vec![slow_claim(key, 1)],
        ..job("h", token)
    };
    for status in [
        (open_job(&server, claiming("own", PUBLIC)).await).unwrap_err(),
        (open_job(&server, claiming("other", MINE)).await).unwrap_err(),
        (open_worker(&server, registration("h", PUBLIC)).await).unwrap_err(),
    ] {
        assert_eq!(code_and_reason(&status), "PermissionDenied NOT_PERMITTED");
    }

    let _job = open_job(&server, claiming("own", MINE)).await.unwrap();
    let _worker = open_worker(&server, registration("h", MINE)).await.unwrap();
    for status in [
        (open_job(&server, job("h", THEIRS)).await).unwrap_err(),
        (open_worker(&server, registration("h", THEIRS)).await).unwrap_err(),
    ] {
        assert_eq!(code_and_reason(&status), "ResourceExhausted SERVER_FULL");
    }
}

#[tokio::test(start_paused = true)]
async fn the_rust_client_does_not_print_a_token() {
    let server = TestServer::start().await;
    let client = Client::from_channel(server.embedded.channel());
    let job = client.job::<u8>("h");
    let worker = paceline::client::Worker::new(&client);
    let public = format!("{job:?} {worker:?}");
    let (job, worker) = (job.pairing_token(MINE), worker.pairing_token(MINE));
    assert_eq!(format!("{job:?} {worker:?}"), public);
}
