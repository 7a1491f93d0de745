//! `paceline results`.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::Stdio,
};

use serde_json::json;
use tempfile::tempdir;

use super::{call, wait_for_job};
use crate::{
    commands::{
        assert_each_number_once, column, command, demo_server, numbers, run, wait_for_size,
    },
    support::{Process, Server, redis::Redis},
};

#[test]
fn ordered_results_are_in_input_order_and_end_at_the_first_gap() {
    let server = demo_server();
    call(&server, "submit sleep --job j", "0\n600\n0\n").expect(0, "");
    wait_for_job(&server, "/progress/succeeded", "2");
    let advice = "is not done, with 2 of 3 items finished: pass --follow";
    for (args, indexes) in [
        ("results j", json!([0, 2])),
        ("results j --ordered", json!([0])),
    ] {
        let rows = call(&server, args, "").expect(0, advice).rows();
        assert_eq!(column(&rows, "/index"), indexes);
    }
}

#[test]
fn a_stopped_job_says_why_and_exits_as_map_does() {
    let server = demo_server();
    for (id, job, code, why) in [
        ("a", "sleep --max-errors 1", 1, "--max-errors"),
        ("b", "sleep --timeout 50ms", 3, "--timeout"),
        ("c", "nobody --worker-wait 50ms", 3, "\"nobody\""),
    ] {
        call(&server, &format!("submit {job} --job {id}"), "bad\n600\n").expect(0, "");
        let results = call(&server, &format!("results {id} --follow"), "").expect(code, why);
        results.expect(code, &format!("`paceline jobs resume {id}`"));
    }
}

#[test]
fn an_output_file_is_replaced_only_with_overwrite_and_for_a_job_that_exists() {
    let (server, folder) = (demo_server(), tempdir().unwrap());
    let output = folder.path().join("out");
    let in_folder = |args| {
        run(
            command(&server.address, args).current_dir(&folder),
            "x\ny\n",
        )
    };
    in_folder("map echo -o out").expect(0, "");
    let earlier = fs::read(&output).unwrap();
    call(&server, "submit echo --job j", numbers(3)).expect(0, "");

    in_folder("results j -o out").expect(2, "add --overwrite");
    in_folder("results j -o out --resume").expect(2, "pass --overwrite");
    in_folder("results typo -o out --overwrite").expect(3, "typo");
    assert_eq!(fs::read(&output).unwrap(), earlier);

    let written = in_folder("results j --follow -o out --overwrite").expect(0, "3 ok");
    assert!(written.stdout.is_empty() && !folder.path().join("out.resume").exists());
    assert_each_number_once(&output, 3);
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let server = demo_server();
    // The output is larger than a pipe's buffer.
    let input = format!("{}\n", "x".repeat(10_000)).repeat(40);
    call(&server, "submit echo --job j", input).expect(0, "");
    wait_for_job(&server, "/state", "JOB_STATE_DONE");
    let mut results = Process::spawn(command(&server.address, "results j").stdout(Stdio::piped()));
    let first = BufReader::new(results.child.stdout.take().unwrap())
        .lines()
        .next();
    assert!(first.unwrap().unwrap().starts_with(r#"{"index":"#));
    assert_eq!(results.wait().code(), Some(0));
    assert_eq!(results.all_stderr(), "");
}

#[test]
fn a_follower_outlasts_a_crash_of_the_server_and_writes_each_result_once() {
    let folder = tempdir().unwrap();
    let (store, output) = (folder.path().join("jobs"), folder.path().join("out"));
    let flags = ["--demo", "--job-store", store.to_str().unwrap()];
    let mut server = Server::start(&flags);
    call(&server, "submit echo --json --job j", "[0,1,2,").expect(2, "incomplete");
    let mut results = command(&server.address, "results j --follow -o out");
    let mut results = Process::spawn(results.current_dir(&folder));
    wait_for_size(&output, 1);
    results.await_line("run it again with --job j");

    server.process.kill();
    results.await_line("lost the server");
    let server = Server::start_on(&server.address, &flags);
    call(&server, "submit echo --json --job j", "[0,1,2,3,4]").expect(0, "");
    assert_eq!(results.wait().code(), Some(0));
    assert_each_number_once(&output, 5);
}

#[test]
fn a_follower_with_a_piped_output_says_once_what_the_job_lacks() {
    let server = demo_server();
    call(&server, "submit nobody --job a", "1\n").expect(0, "");
    call(&server, "submit echo --json --job b", "[\n1,\n").expect(2, "incomplete");
    wait_for_job(&server, "/progress/succeeded", "1");
    let follow = |id| {
        let mut results = command(&server.address, &format!("results {id} --follow"));
        Process::spawn(results.stdout(Stdio::piped()))
    };

    let mut results = follow("a");
    results.await_line("no worker has the handler");
    call(&server, "jobs stop a", "").expect(0, "");
    assert_eq!(results.wait().code(), Some(3));
    assert_eq!(results.all_stderr().matches("no worker").count(), 1);

    // The notice comes before the first result, so ending the command then does not lose it.
    let mut results = follow("b");
    let mut output = BufReader::new(results.child.stdout.take().unwrap());
    output.read_line(&mut String::new()).unwrap();
    results.signal("INT");
    assert_eq!(results.wait().code(), Some(130));
    assert_eq!(results.all_stderr().matches("is incomplete").count(), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn an_outage_of_redis_is_not_blamed_on_the_server() {
    let mut redis = Redis::start();
    let server = Server::start(&["--store", &redis.url(), "--job-store", "redis"]);
    call(&server, "submit nobody --job j", "1\n").expect(0, "");
    let follow = || Process::spawn(&mut command(&server.address, "results j --follow"));
    let early = &mut follow();
    early.await_line("no worker");

    redis.kill();
    for results in [early, &mut follow()] {
        let warning = results.await_line("the server at");
        assert!(
            warning.contains("cannot use its store (STORE_UNAVAILABLE)"),
            "{warning}"
        );
    }
}
