use std::time::Duration;

use futures_util::{StreamExt, stream};
use paceline::client::{Client, Error, Wait};
use tempfile::TempDir;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::{
    closed_port,
    proxy::{Fault, Proxy},
    stored::{values, with_job_store},
    with_timeout,
};
use crate::support::{Server, until};

/// The server restarts twice while one call submits and another follows.
async fn submit_and_follow_over_restarts(signal: &str) {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("jobs.db");
    let flags = ["--demo", "--job-store", file.to_str().unwrap()];
    let mut server = Server::start(&flags);
    let client = Client::connect(&server.address).await.unwrap();
    let (parts, input) = mpsc::unbounded_channel();
    let input = UnboundedReceiverStream::new(input).flat_map(stream::iter);
    let submit = client.job::<u64>("echo").submit_stream(input).id("j");
    let submit = tokio::spawn(submit.into_future());
    let job = client.stored_job::<u64>("j");
    until("the job", async || job.status().await.is_ok()).await;

    let (mut read, mut saw_outage) = (Vec::new(), false);
    let mut results = job.results().follow(true).on_progress(|status| {
        saw_outage |= status.progress.waiting_for == Some(Wait::Server);
    });
    for start in [0, 200] {
        parts.send(start..start + 100).unwrap();
        while read.len() as u64 <= start {
            read.push(with_timeout(results.next()).await.unwrap().unwrap());
        }
        server.process.signal(signal);
        parts.send(start + 100..start + 200).unwrap();
        server.process.wait();
        server = Server::start_on(&server.address, &flags);
    }
    drop(parts);
    while let Some(result) = with_timeout(results.next()).await {
        read.push(result.unwrap());
    }
    drop(results);
    with_timeout(submit).await.unwrap().unwrap();

    read.sort_by_key(|result| result.index);
    let read = Vec::from_iter(read.into_iter().map(|it| (it.index, it.outcome)));
    assert_eq!(read, Vec::from_iter((0..400).map(|it| (it, Ok(it)))));
    assert!(saw_outage);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_submit_and_a_follower_survive_a_killed_server() {
    submit_and_follow_over_restarts("KILL").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_submit_and_a_follower_survive_a_stopping_server() {
    submit_and_follow_over_restarts("TERM").await;
}

#[tokio::test]
async fn a_lost_answer_neither_repeats_a_job_nor_fails_a_delete() {
    let (server, direct, _folder) = with_job_store().await;
    let proxy = Proxy::in_front_of(server, direct).await;
    let lose_answers = async |method| {
        proxy.set_fault(method, Fault::LoseAnswer);
        proxy.await_calls(method, 2).await;
        proxy.set_fault(method, None);
    };
    let submit = proxy.client.job::<u8>("echo").submit(0..3).into_future();
    let ((), job) = tokio::join!(biased; lose_answers("SubmitJob"), submit);
    let job = job.unwrap();
    assert_eq!(values(job.results()).await, [0, 1, 2]);
    assert_eq!(proxy.direct.stored_jobs().await.unwrap().len(), 1);

    let ((), deleted) = tokio::join!(biased; lose_answers("DeleteJob"), job.delete());
    deleted.unwrap();
    assert_eq!(proxy.direct.stored_jobs().await.unwrap(), []);
}

#[tokio::test]
async fn an_unreachable_server_is_retried_for_a_bounded_time() {
    let (_port, address) = closed_port();
    let client = Client::builder(address).connect_lazy().unwrap();
    let briefly = Duration::from_millis(100);
    let submit = client.job::<u8>("echo").reconnect_for(briefly).submit([1]);
    let job = client.stored_job::<u8>("j").reconnect_for(briefly);
    for error in [
        with_timeout(submit.into_future()).await.err(),
        with_timeout(job.wait()).await.err(),
        with_timeout(job.results().next()).await.unwrap().err(),
    ] {
        assert!(matches!(error, Some(Error::Unavailable { .. })));
    }
}
