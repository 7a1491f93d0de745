//! The flags, output and signal handling of `paceline map`.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    process::Stdio,
};

use serde_json::json;
use tempfile::tempdir;

use super::{
    assert_each_number_once, column, command, demo_server, numbers, rows, run, wait_for_size,
};
use crate::support::{Process, Server, eventually};

#[test]
fn the_flags_configure_the_job() {
    let server = demo_server();
    let map = |args: &str, input: &str| run(&mut command(&server.address, args), input);
    let ordered = map("map sleep --ordered", "0.2\n0\n").expect(0, "2 ok, 0 failed in");
    assert!(ordered.stdout.starts_with(r#"{"index":0,"#));

    let slow = map(
        "map sleep --task-timeout 50ms --attempts 2 --backoff 1ms",
        "1h",
    )
    .expect(1, "1 failed");
    assert!(slow.rows()[0]["attempts"] == 2 && slow.rows()[0]["error"]["kind"] == "timed_out");

    let stopped =
        map("map sleep --max-errors 1 --concurrency 1", "bad\n1h\n").expect(1, "max_errors");
    assert_eq!(
        column(&stopped.rows(), "/error/kind"),
        json!(["failed", "aborted"])
    );

    map("map echo --rate 1/h --timeout 0.2", "a\nb\n").expect(3, "timeout");
    map("map echo --key k=3 --rate 1/h --capacity 10", "a\nb\n").expect(0, "2 ok");
    assert_eq!(
        map("try k --rate 1/h --capacity 10", "").stdout,
        "allowed: 3 of 10 left\n"
    );
    map("map nobody --worker-wait 0.1", "a").expect(3, r#""echo""#);
}

#[test]
fn a_result_is_written_immediately_and_a_closed_pipe_exits_quietly() {
    let server = demo_server();
    let mut map = command(&server.address, "map echo");
    let mut map = Process::spawn(map.stdin(Stdio::piped()).stdout(Stdio::piped()));
    let mut input = map.child.stdin.take().unwrap();
    input.write_all(b"a\n").unwrap();
    let first = BufReader::new(map.child.stdout.take().unwrap())
        .lines()
        .next();
    assert_eq!(
        first.unwrap().unwrap(),
        r#"{"index":0,"ok":true,"value":"a","attempts":1}"#
    );
    // A process that another test is starting may hold the pipe open for a moment.
    eventually("the input to close", || input.write_all(b"b\n").err());
    assert_eq!((map.wait().code(), &*map.all_stderr()), (Some(0), ""));
}

#[test]
fn a_signal_leaves_complete_rows_and_a_summary() {
    let (server, folder) = (demo_server(), tempdir().unwrap());
    fs::write(folder.path().join("in"), numbers(20_000)).unwrap();
    for (signal, code) in [("INT", 130), ("TERM", 143)] {
        let args = format!("map echo in --rate 200 --output {signal}");
        let mut map = Process::spawn(command(&server.address, &args).current_dir(&folder));
        let output = folder.path().join(signal);
        wait_for_size(&output, 500);
        map.signal(signal);
        assert_eq!(map.wait().code(), Some(code));
        let count = rows(&fs::read_to_string(output).unwrap()).len();
        assert!(
            map.all_stderr()
                .starts_with(&format!("{count} ok, 0 failed"))
        );
    }
}

#[test]
fn ctrl_c_exits_even_if_the_output_is_blocked() {
    let (server, folder) = (demo_server(), tempdir().unwrap());
    fs::write(folder.path().join("in"), "x".repeat(2 << 20)).unwrap();
    let mut map = command(&server.address, "map echo in");
    let mut map = Process::spawn(map.current_dir(&folder).stdout(Stdio::piped()));
    let mut output = BufReader::new(map.child.stdout.take().unwrap());
    output.fill_buf().unwrap();
    map.signal("INT");
    assert_eq!(map.wait().code(), Some(130));
}

#[test]
fn j13_every_item_appears_once_even_if_the_server_is_killed_twice() {
    let (mut server, folder) = (demo_server(), tempdir().unwrap());
    let mut map = command(&server.address, "map echo --rate 2000 --output out");
    let mut map = Process::spawn(map.current_dir(&folder).stdin(Stdio::piped()));
    let mut input = map.child.stdin.take().unwrap();
    input.write_all(numbers(3000).as_bytes()).unwrap();
    let output = folder.path().join("out");
    for bytes in [10_000, 60_000] {
        wait_for_size(&output, bytes);
        server.process.kill();
        server = Server::start_on(&server.address, &["--demo"]);
    }
    drop(input);
    assert!(map.wait().success());
    map.await_line(&format!("lost the server at {}", server.address));
    assert_each_number_once(&output, 3000);
}

#[test]
fn unanswered_items_are_aborted_if_the_server_does_not_come_back() {
    let (mut server, folder) = (demo_server(), tempdir().unwrap());
    fs::write(folder.path().join("in"), "0\n1h\n").unwrap();
    let mut map = command(
        &server.address,
        "map sleep in --output out --reconnect-for 0",
    );
    let mut map = Process::spawn(map.current_dir(&folder));
    let output = folder.path().join("out");
    wait_for_size(&output, 1);
    server.process.kill();
    assert_eq!(map.wait().code(), Some(3));
    let rows = rows(&fs::read_to_string(output).unwrap());
    assert_eq!(column(&rows, "/error/kind"), json!([null, "aborted"]));
}

#[test]
fn a_dash_as_the_output_is_stdout() {
    let (server, folder) = (demo_server(), tempdir().unwrap());
    let map = |args| run(command(&server.address, args).current_dir(&folder), "a");
    assert_eq!(map("map echo -o -").expect(0, "").rows()[0]["value"], "a");
    map("map echo -o - --resume").expect(2, "regular file");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn results_are_never_appended_to_the_input() {
    let (server, folder) = (demo_server(), tempdir().unwrap());
    let input = folder.path().join("in");
    fs::write(&input, "a\n").unwrap();
    let appending = fs::File::options().append(true).open(&input).unwrap();
    let mut map = command(&server.address, "map echo in");
    let mut map = Process::spawn(map.current_dir(&folder).stdout(appending));
    assert_eq!(map.wait().code(), Some(2));
    map.await_line("the input too");
    assert_eq!(fs::read_to_string(input).unwrap(), "a\n");
}

#[test]
fn a_missing_worker_is_reported_once_with_the_handlers_that_exist() {
    let server = demo_server();
    let mut map = command(&server.address, "map ecoh --worker-wait 1h");
    let mut map = Process::spawn(map.stdin(Stdio::piped()).stdout(Stdio::null()));
    map.child.stdin.take().unwrap().write_all(b"a\n").unwrap();
    let line = map.await_line(r#"warning: no worker has the handler "ecoh""#);
    assert!(
        line.contains(r#""echo""#) && line.contains(r#""sleep""#),
        "{line}"
    );

    // This job outlasts two more reports of the first one's progress.
    let mut other = command(&server.address, "map nobody --worker-wait 2.5");
    let other = run(&mut other, "a").expect(3, "no worker had");
    let _worker = Process::spawn(&mut command(&server.address, "worker ecoh -- cat"));
    assert!(map.wait().success());
    for stderr in [map.all_stderr(), other.stderr] {
        assert_eq!(stderr.matches("warning").count(), 1, "{stderr}");
    }
}
