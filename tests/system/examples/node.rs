//! Runs the Node examples of a caller, a worker and a map.

use std::{
    io::Write,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::Duration,
};

use paceline::client::{Claim, Limit};
use tokio::net::TcpSocket;

use super::program::{Program, in_order};
use crate::{
    replicas::Replica,
    support::{Server, eventually, tcp_relay::TcpRelay, until},
};

fn worker(server: &Server, slots: &str) -> Program {
    let worker = Program::run(&server.address, "worker", &[slots]);
    worker.process.await_line("registered");
    worker
}

fn map(server: &Server, handler: &str, input: &str) -> Program {
    let mut map = Program::run(&server.address, "map", &[handler]);
    map.end_input(input);
    map
}

#[track_caller]
fn assert_values(output: &[String], expected: &str) {
    let results = in_order(output);
    assert_eq!(results.len(), expected.lines().count());
    for (result, line) in results.iter().zip(expected.lines()) {
        assert!(result["value"] == line, "{:.200}", result.to_string());
    }
}

#[test]
#[ignore = "needs Node"]
fn caller_is_allowed_then_refused_and_waits_its_turn() {
    let server = Server::start(&[]);
    let lines = Program::run(&server.address, "caller", &[]).finish(0);
    let allowed = [2, 1, 0].map(|left| format!("login allowed, {left} left"));
    assert_eq!(lines[..3], allowed);
    assert!(
        lines[3].starts_with("login refused, retry in 1"),
        "{lines:?}"
    );
    let turns = lines.iter().filter(|line| line.starts_with("turn came"));
    assert_eq!(turns.count(), 3);
}

#[tokio::test]
#[ignore = "needs Node"]
async fn waiter_moves_to_another_replica() {
    let (old, new) = (Replica::start("memory", &[]).await, Server::start(&[]));
    let balancer = TcpRelay::start(&[&old.server.address]);
    let pause = async || {
        let host = Claim::new("host/example.com").limit(Limit::per_second(5));
        old.client
            .pause(host, Duration::from_secs(8))
            .await
            .unwrap();
    };
    pause().await;
    let caller = Program::run(&balancer.address, "caller", &[]);
    // The pause is renewed until the caller waits, because it must end within the caller's max_wait.
    until("the caller to wait", async || {
        pause().await;
        old.status().await.server.unwrap().waiters == 1
    })
    .await;
    balancer.set_targets(&[&new.address]);
    old.server.process.signal("TERM");
    let lines = caller.finish(0);
    let turns = lines.iter().filter(|line| line.starts_with("turn came"));
    assert_eq!(turns.count(), 3);
}

#[test]
#[ignore = "needs Node"]
fn worker_serves_a_map_of_several_windows() {
    let server = Server::start(&[]);
    let _worker = worker(&server, "256");
    // This input fills several windows, which deadlocks a caller that writes it all before reading.
    let input: String = (0..20_000).map(|n| format!("\"é\" {n:0100}\n")).collect();
    let saved_on_windows = format!("\u{feff}{}", input.replace('\n', "\r\n\r\n"));
    let output = map(&server, "upper", &saved_on_windows).finish(0);
    assert_values(&output, &input.to_uppercase());
}

#[test]
#[ignore = "needs Node"]
fn large_results_do_not_end_the_stream() {
    let server = Server::start(&[]);
    let _worker = worker(&server, "16");
    // This is more than the server accepts in one message.
    let input = format!("{}\n", "X".repeat(2 << 20)).repeat(10);
    assert_values(&map(&server, "upper", &input).finish(0), &input);
}

#[test]
#[ignore = "needs Node"]
fn failed_item_fails_alone() {
    let server = Server::start(&[]);
    let _worker = worker(&server, "1");
    let results = in_order(&map(&server, "sleep", "soon\n0\n").finish(1));
    assert!(results[0]["error"].as_str().unwrap().contains("Error: "));
    assert_eq!(results[1]["value"], "0");
}

#[test]
#[ignore = "needs Node"]
fn map_stops_reading_while_its_output_is_not_read() {
    const LINES: usize = 200_000;
    let server = Server::start(&["--demo"]);
    let mut map = Program::run(&server.address, "map", &["echo"]);
    let mut stdin = map.process.child.stdin.take().unwrap();
    let written = Arc::new(AtomicUsize::new(0));
    let count = written.clone();
    thread::spawn(move || {
        let line = format!("{:01000}\n", 0);
        while count.load(Ordering::Relaxed) < LINES && stdin.write_all(line.as_bytes()).is_ok() {
            count.fetch_add(1, Ordering::Relaxed);
        }
    });
    assert!(map.line().is_some());
    let stalled_at = eventually("the input to stall", || {
        let before = written.load(Ordering::Relaxed);
        thread::sleep(Duration::from_secs(1));
        (written.load(Ordering::Relaxed) == before).then_some(before)
    });
    assert!(stalled_at < LINES);
    // Reading more results than the items written so far shows that the input has resumed.
    for _ in 0..=stalled_at {
        assert!(map.line().is_some());
    }
}

#[test]
#[ignore = "needs Node"]
fn cancel_stops_the_task_and_frees_its_slot() {
    let server = Server::start(&[]);
    let worker = worker(&server, "1");
    let interrupted = map(&server, "sleep", "3600\n");
    worker.process.await_line("sleeping");
    interrupted.process.signal("INT");
    worker.process.await_line("sleep cancelled");
    assert_values(&map(&server, "upper", "a\n").finish(0), "A");
}

#[test]
#[ignore = "needs Node"]
fn sigterm_lets_the_running_task_finish() {
    let server = Server::start(&[]);
    let worker = worker(&server, "1");
    let map = map(&server, "sleep", "1\n");
    worker.process.await_line("sleeping");
    worker.process.signal("TERM");
    assert_values(&map.finish(0), "1");
    worker.finish(0);
}

#[test]
#[ignore = "needs Node"]
fn every_item_has_one_result_after_a_crash() {
    restart_in_the_middle("KILL");
}

/// The server answers ABORTED for the items that it had read, and these must not be printed.
#[test]
#[ignore = "needs Node"]
fn every_item_has_one_result_after_a_shutdown() {
    restart_in_the_middle("TERM");
}

fn restart_in_the_middle(signal: &str) {
    let mut server = Server::start(&[]);
    let worker = worker(&server, "1");
    let mut map = Program::run(&server.address, "map", &["sleep"]);
    // Each line spells zero seconds differently, so a result under the wrong index is detected.
    let quick = |range: std::ops::Range<u32>| range.map(|n| format!("0e{n}\n")).collect::<String>();
    let (before, during, after) = (
        quick(0..1),
        format!("2\n{}", quick(1..200)),
        quick(200..300),
    );

    map.write(&before);
    let mut output = vec![map.line().unwrap()];
    map.write(&during);
    worker.process.await_line("sleeping for 2 s");
    server.process.signal(signal);
    server.process.wait();
    let _server = Server::start_on(&server.address, &[]);
    map.process.await_line("reconnecting");
    map.end_input(&after);

    output.extend(map.finish(0));
    assert_values(&output, &[before, during, after].concat());
}

#[test]
#[ignore = "needs Node"]
fn unreachable_server_is_reported_with_its_address() {
    // The socket is bound, so that no other test gets the port, but it does not listen.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    for (example, args) in [("caller", &[][..]), ("map", &["echo"])] {
        let program = Program::run(&address, example, args);
        program
            .process
            .await_line(&format!("{address}: UNAVAILABLE"));
        assert!(program.finish(1).is_empty());
    }
}
