//! The bounds on one client's waiters, jobs and workers.

use paceline::server::Config;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Status, Streaming};

use crate::support::*;

/// Starts a server whose clients `a` and `b` have their names as tokens. `a2` is another token of `a`.
async fn start(bound: &str) -> TestServer {
    let table = |(name, token)| {
        let scopes = "keys = ['*']\nsubmit = ['*']\nwork = ['*']";
        format!("{}{scopes}\n{bound} = 2\n", client_table(name, token))
    };
    let config = [("a", "a"), ("a", "a2"), ("b", "b")].map(table).concat();
    TestServer::start_with(|options| options.config = Some(Config::Text(config))).await
}

#[track_caller]
fn assert_full(status: &Status, bound: &str) {
    assert_eq!(code_and_reason(status), "ResourceExhausted SERVER_FULL");
    assert!(status.message().contains(bound), "{status}");
}

/// Checks that a client can open two streams, and a third only after one has closed.
async fn assert_two_streams<In: Clone, Out>(
    bound: &str,
    first: In,
    call: impl AsyncFn(Request<ReceiverStream<In>>) -> Streaming<Out>,
) {
    let open = async |token| {
        let (sender, requests) = mpsc::channel(1);
        sender.try_send(first.clone()).unwrap();
        let mut responses = call(from(token, requests.into())).await;
        responses.message().await.map(|_| (sender, responses))
    };
    let (first, _second) = (open("a").await.unwrap(), open("a2").await.unwrap());
    assert_full(&open("a").await.err().unwrap(), bound);
    let _other_client = open("b").await.unwrap();
    drop(first);
    deliver_messages().await;
    open("a").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn max_waiters_counts_only_the_clients_own_calls_that_wait() {
    let server = start("max_waiters").await;
    let acquire = |token, key, max_wait| {
        let request = AcquireRequest {
            claims: vec![claim(key, 1.0, 1)],
            max_wait,
            ..Default::default()
        };
        server.acquire_with(from(token, request))
    };
    let mut granted = Vec::new();
    for token in ["a", "a", "a2"] {
        granted.push(acquire(token, "k", None).await);
    }
    assert_full(
        &failed_at(acquire("a", "k", None).await).await.1,
        "max_waiters",
    );
    let (_, status) = failed_at(acquire("a", "k", ms(0)).await).await;
    assert_eq!(code_and_reason(&status), "ResourceExhausted RATE_LIMITED");
    granted.extend([
        acquire("a", "full", None).await,
        acquire("b", "k", None).await,
    ]);
    sleep(1000).await;
    granted.push(acquire("a", "k", None).await);
    assert_eq!(granted_at(granted).await, [0, 1000, 2000, 0, 3000, 4000]);
}

#[tokio::test(start_paused = true)]
async fn max_jobs_refuses_only_that_client() {
    let server = start("max_jobs").await;
    let first = MapJobsRequest {
        job: Some(spec()),
        ..Default::default()
    };
    let call = async |requests| server.stub().map_jobs(requests).await.unwrap().into_inner();
    assert_two_streams("max_jobs", first, call).await;
}

#[tokio::test(start_paused = true)]
async fn max_workers_refuses_only_that_client() {
    let server = start("max_workers").await;
    let first = WorkRequest {
        registration: Some(Registration {
            handlers: vec!["h".into()],
            ..Default::default()
        }),
        ..Default::default()
    };
    let call = async |requests| server.stub().work(requests).await.unwrap().into_inner();
    assert_two_streams("max_workers", first, call).await;
}
