//! `--max-total-bytes` bounds the server's memory, whatever clients have to send.

use std::time::Duration;

use futures_util::{
    StreamExt,
    future::{join_all, select_all},
    stream,
};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tonic::Code;

use super::raw_client::{
    CHECK, MAP_JOBS, MIB, RawCall, RawClient, TRY_CONSUME, WORK, encoded, framed, job_message,
};
use crate::{
    service::fixture::{Fixture, LIMITS, claims, with_clients},
    support::{Server, until},
};

const FLAGS: [&str; 3] = ["--max-total-bytes=33554432", "--threads=2", "--demo"];

fn status_mib(server: &Server, field: &str) -> usize {
    let path = format!("/proc/{}/status", server.process.child.id());
    let status = std::fs::read_to_string(path).unwrap();
    let mut words = status.split_once(field).unwrap().1.split_whitespace();
    words.next().unwrap().parse::<usize>().unwrap() / 1024
}

pub fn peak_mib(server: &Server) -> usize {
    status_mib(server, "VmHWM:")
}

/// Waits until the server's memory has stopped growing. Returning early could only hide a failure.
async fn assert_peak_below(server: &Server, max_mib: usize) {
    until("memory to stop growing", async || {
        let before = peak_mib(server);
        assert!(before < max_mib, "{before} MiB");
        tokio::time::sleep(Duration::from_secs(1)).await;
        peak_mib(server) == before
    })
    .await;
    println!("the peak was {} MiB", peak_mib(server));
}

async fn start_job(client: &RawClient, messages: &[bytes::Bytes]) -> RawCall {
    let mut call = client.open(MAP_JOBS, &[]).await;
    messages.iter().for_each(|it| call.send(it.clone()));
    call.close();
    call
}

/// Checks that a job with a small first message, a large unary call and a worker's large result all get through.
async fn assert_others_are_served(fixture: &Fixture, client: &RawClient) {
    let messages = [
        job_message(Some("echo"), 1, 60_000),
        job_message(None, 1, MIB),
    ];
    let job = start_job(client, &messages.map(encoded)).await;
    assert!(job.finish().await.unwrap().len() > MIB + 60_000);
    let root = fixture.root();
    let batch = json!({"requests": vec![claims(&"k".repeat(200), 0); 1000]});
    root.call("BatchTryConsume", batch).await.unwrap();
    let mut worker = root.worker(1).await;
    let mut job = root.job(&["a"]).await;
    let task = &worker.collect("tasks", 1).await[0];
    let value = json!({"text": "v".repeat(MIB)});
    worker.send(json!({"results": [{"taskId": task["taskId"], "value": value}]}));
    assert!(job.collect("results", 1).await[0]["value"] == value);
}

#[tokio::test]
async fn large_first_messages_wait_for_room() {
    let fixture = Fixture::start(LIMITS, &FLAGS).await;
    let client = RawClient::connect(&fixture.server.address).await;
    let first = [encoded(job_message(Some("nobody"), 12, MIB))];
    let stuck = join_all((0..60).map(|_| start_job(&client, &first))).await;
    let log = &fixture.server.process;
    until("a job", async || log.stderr().contains("job started")).await;
    assert_peak_below(&fixture.server, 250).await;
    assert_others_are_served(&fixture, &client).await;

    let other = RawClient::connect(&fixture.server.address).await;
    let waiting = start_job(&other, &[encoded(job_message(Some("echo"), 1, MIB))]).await;
    drop((stuck, client));
    assert!(waiting.finish().await.unwrap().len() > MIB);
}

#[tokio::test]
async fn stuck_jobs_do_not_stop_the_large_messages_of_another() {
    // The jobs are stuck for want of a worker, or on a worker that never answers.
    for has_worker in [false, true] {
        let fixture = Fixture::start(LIMITS, &FLAGS).await;
        let client = RawClient::connect(&fixture.server.address).await;
        let mut worker = client.open(WORK, &[]).await;
        if has_worker {
            worker.send(framed(false, b"\x0a\x07\x0a\x05stuck"));
        }
        let messages = [job_message(Some("stuck"), 0, 0), job_message(None, 12, MIB)].map(encoded);
        let _stuck = join_all((0..6).map(|_| start_job(&client, &messages))).await;
        assert_peak_below(&fixture.server, 250).await;
        assert_others_are_served(&fixture, &client).await;
    }
}

#[tokio::test]
async fn a_job_that_waits_for_room_goes_on_with_a_worker_and_fails_without() {
    let fixture = Fixture::start(LIMITS, &FLAGS).await;
    let client = RawClient::connect(&fixture.server.address).await;
    let first = [encoded(job_message(Some("nobody"), 12, MIB))];
    let _stuck = join_all((0..3).map(|_| start_job(&client, &first))).await;
    let log = &fixture.server.process;
    until("the jobs", async || {
        log.stderr().matches("job started").count() == 3
    })
    .await;

    let mut messages = [job_message(Some("h"), 0, 0), job_message(None, 1, MIB)];
    let _patient = start_job(&client, &messages.clone().map(encoded)).await;
    messages[0].job.as_mut().unwrap().worker_wait =
        Some(Duration::from_millis(100).try_into().unwrap());
    let short_wait = start_job(&client, &messages.map(encoded)).await;
    let status = short_wait.finish().await.unwrap_err();
    assert!(status.message().contains("no worker"), "{status}");
    fixture.root().worker(1).await.collect("tasks", 1).await;
}

#[tokio::test]
async fn a_job_counts_against_its_client_before_its_first_message() {
    let fixture = Fixture::start(&with_clients(&[("a", "max_jobs = 1")]), &[]).await;
    let client = RawClient::connect(&fixture.server.address).await;
    let calls = join_all([0, 1].map(|_| client.open(MAP_JOBS, &[("authorization", "Bearer a")])));
    let ends = calls.await.into_iter().map(|call| Box::pin(call.finish()));
    let status = select_all(ends).await.0.unwrap_err();
    assert!(status.message().contains("max_jobs"), "{status}");
}

#[tokio::test]
async fn the_oldest_half_received_json_body_is_refused() {
    let fixture = Fixture::start(LIMITS, &FLAGS).await;
    let address = fixture.server.http_address();
    let start = b"POST /v1/try-consume HTTP/1.1\r\nhost: localhost\r\n\
                  content-type: application/json\r\ncontent-length: 262144\r\n\r\n{";
    let mut replies = Vec::new();
    for _ in 0..260 {
        let mut socket = TcpStream::connect(&address).await.unwrap();
        socket.write_all(start).await.unwrap();
        replies.push(Box::pin(async move {
            let mut status_line = [0; 12];
            socket.read_exact(&mut status_line).await.unwrap();
            String::from_utf8(status_line.into()).unwrap()
        }));
    }
    assert_eq!(select_all(replies).await.0, "HTTP/1.1 503");
}

#[tokio::test]
async fn a_thousand_held_back_jobs_take_little_memory() {
    // The jobs send 8 GiB. How many connections get large windows first depends on timing.
    for (connections, max_mib) in [(1, 400), (250, 1000)] {
        let fixture = Fixture::start(LIMITS, &FLAGS).await;
        let connect = |_| RawClient::connect(&fixture.server.address);
        let clients: Vec<_> = stream::iter(0..connections).then(connect).collect().await;
        let mut messages = vec![encoded(job_message(None, 1, MIB)); 9];
        messages[0] = encoded(job_message(Some("nobody"), 0, 0));
        let each = clients.iter().cycle().take(1000);
        let _stuck = join_all(each.map(|client| start_job(client, &messages))).await;
        let started = || {
            fixture
                .server
                .process
                .stderr()
                .matches("job started")
                .count()
        };
        until("every job to start", async || started() == 1000).await;
        assert_peak_below(&fixture.server, max_mib).await;
        assert_others_are_served(&fixture, &clients[0]).await;
    }
}

#[tokio::test]
async fn half_received_calls_take_little_memory() {
    for (bytes, count) in [(3 * MIB, 200), (60_000, 6000)] {
        let fixture = Fixture::start(LIMITS, &FLAGS).await;
        let client = RawClient::connect(&fixture.server.address).await;
        let all_but_a_byte = framed(false, &vec![0; bytes]).slice(..bytes + 4);
        let mut calls = Vec::new();
        for _ in 0..count {
            let mut call = client.open(TRY_CONSUME, &[]).await;
            call.send(all_but_a_byte.clone());
            calls.push(Box::pin(call.finish()));
        }
        if bytes < MIB {
            let oldest = select_all(&mut calls).await.0;
            assert_eq!(oldest.unwrap_err().code(), Code::ResourceExhausted);
        }
        assert_peak_below(&fixture.server, 250).await;
        client.start(CHECK, b"").await.finish().await.unwrap();
    }
}

#[tokio::test]
async fn jobs_of_large_messages_finish_under_the_smallest_bound() {
    let server = Server::start(&["--max-total-bytes=1", "--demo"]);
    let client = RawClient::connect(&server.address).await;
    let messages = [Some("echo"), None, None].map(|job| encoded(job_message(job, 2, 200_000)));
    let run = async |_| start_job(&client, &messages).await.finish().await;
    for results in join_all((0..8).map(run)).await {
        assert!(results.unwrap().len() > 6 * 200_000);
    }
}
