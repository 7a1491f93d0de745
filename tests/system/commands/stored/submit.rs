//! `paceline submit`.

use std::{fs, io::Write, process::Stdio};

use serde_json::json;
use tempfile::tempdir;

use super::{call, listed, wait_for_job};
use crate::{
    commands::{column, command, demo_server, numbers, run},
    support::{Process, Server},
};

#[test]
fn every_input_format_gives_the_output_of_map_and_can_be_submitted_again() {
    let server = demo_server();
    let cases: [(&str, &[u8]); 6] = [
        ("--ordered", b"one\n\ntwo\n"),
        ("-0", b"a\nb\0c\0"),
        ("--encoding windows-1252", b"caf\xe9\n"),
        (
            "--csv --id url --key host/{.host} --limit host/*=1000/second",
            b"url;host\n/a;x\n/b;y\n",
        ),
        ("--json --id 1", br#"[{"n": 1}, {"n": 2}]"#),
        ("--jsonl", br#"{"id": "a", "payload": {"data": "/w=="}}"#),
    ];
    for (id, (flags, input)) in cases.into_iter().enumerate() {
        for _ in 0..2 {
            let submit = call(&server, &format!("submit echo --job {id} {flags}"), input);
            assert_eq!(submit.expect(0, "stored").stdout, format!("{id}\n"));
        }
        let results = call(&server, &format!("results {id} --follow"), "").expect(0, "0 failed");
        let map = call(&server, &format!("map echo {flags}"), input).expect(0, "");
        assert!(!map.rows().is_empty());
        assert_eq!(results.rows(), map.rows(), "{flags}");
    }
}

#[test]
fn the_flags_reach_the_spec_and_nothing_else_does() {
    let server = demo_server();
    let flags = "--attempts 4 --concurrency 2 --priority -1 --name n --max-errors 5 --ordered";
    call(&server, &format!("submit nobody {flags}"), "a\n").expect(0, "");
    let expected = json!({
        "handler": "nobody", "retry": {"attempts": 4}, "concurrency": 2, "priority": -1,
        "name": "n", "maxErrors": 5,
    });
    assert_eq!(listed(&server)[0]["spec"], expected);
}

#[test]
fn a_changed_shorter_or_longer_input_is_refused() {
    let server = demo_server();
    call(&server, "submit echo --job j", "a\nb\n").expect(0, "stored 2 items");
    for (flags, input, cause) in [
        ("", "a\nc\n", "another id"),
        ("", "a\n", "has only 1"),
        ("", "", "has only 0"),
        ("", "a\nb\nc\n", "complete"),
        (" --rate 5", "a\nb\n", "another id"),
    ] {
        let refused = call(&server, &format!("submit echo --job j{flags}"), input).expect(2, cause);
        assert!(refused.stdout.is_empty() && !refused.stderr.contains("to continue"));
    }
    let rows = call(&server, "results j --follow", "").expect(0, "").rows();
    assert_eq!(column(&rows, "/value"), json!(["a", "b"]));
}

#[test]
fn an_interrupted_submit_names_its_random_id_and_can_be_continued() {
    let server = demo_server();
    let mut submit = command(&server.address, "submit echo");
    let mut submit = Process::spawn(submit.stdin(Stdio::piped()));
    let mut input = submit.child.stdin.take().unwrap();
    input.write_all(b"one\ntwo\nthr").unwrap();
    let announced = submit.await_line("created the job");
    let id = announced.rsplit(' ').next().unwrap();
    wait_for_job(&server, "/progress/succeeded", "2");

    // Ctrl-C ends the pipe's writer too.
    submit.signal("INT");
    drop(input);
    assert_eq!(submit.wait().code(), Some(130));
    assert!(
        submit
            .all_stderr()
            .contains(&format!("again with --job {id}"))
    );
    let partial = call(&server, &format!("results {id}"), "").expect(0, "is incomplete");
    assert_eq!(partial.rows().len(), 2);

    call(
        &server,
        &format!("submit echo --job {id}"),
        "one\ntwo\nthree\n",
    )
    .expect(0, "3 items");
    let rows = call(&server, &format!("results {id} --follow"), "").rows();
    assert_eq!(column(&rows, "/value"), json!(["one", "two", "three"]));
}

#[test]
fn an_input_that_fails_is_left_incomplete() {
    let server = demo_server();
    let failed =
        call(&server, "submit echo --json --job j", "[\n1,\n2,\n").expect(2, "cannot read");
    assert!(failed.stdout.is_empty() && failed.stderr.contains("again with --job j"));
    let progress = &listed(&server)[0]["progress"];
    assert!(progress["received"] == "2" && progress["inputComplete"].is_null());

    call(&server, "submit echo --json --job j", "[\n1,\n2,\n3]").expect(0, "3 items");
    wait_for_job(&server, "/state", "JOB_STATE_DONE");
}

#[test]
fn a_bad_row_in_a_pipe_fails_alone_and_its_line_is_named() {
    let server = demo_server();
    let submit = call(
        &server,
        "submit echo --csv --job j",
        "a,b\n1,2\n3,4,5\n6,7\n",
    );
    let submit = submit.expect(2, "first run `paceline jobs delete j`");
    assert_eq!(submit.expect(2, "error: line 3").stdout, "j\n");
    let rows = call(&server, "results j --follow", "")
        .expect(1, "2 ok, 1 failed")
        .rows();
    assert_eq!(column(&rows, "/error/kind"), json!([null, "invalid", null]));

    let submit = call(&server, "submit echo --json --id name", "{}\n".repeat(30));
    let submit = submit.expect(2, "every item will fail: to submit a corrected input");
    let stderr = submit.expect(2, "in all, 30 items").stderr;
    assert!(stderr.contains("line 20: --id names") && !stderr.contains("line 21"));
}

#[test]
fn a_bad_file_stores_nothing_so_that_it_can_be_corrected_under_its_id() {
    let (server, folder) = (demo_server(), tempdir().unwrap());
    let submit = |flags: &str, contents: &[u8]| {
        fs::write(folder.path().join("in"), contents).unwrap();
        let mut submit = command(&server.address, &format!("submit echo in --job j {flags}"));
        run(submit.current_dir(&folder), "")
    };
    let cases: [(&str, &[u8], &str); 6] = [
        ("--csv --id SKU", b"sku,n\na,1\nb,2\n", "line 2: --id names"),
        (
            "--csv --key {.host} --rate 9",
            b"sku,n\na,1\n",
            "line 2: --key has",
        ),
        (
            "--csv",
            b"sku,n\na,1\ncaf\xe9,2\n",
            "--encoding windows-1252",
        ),
        ("--csv", b"a,b\n1,2\n3,4,5\n6,7\n", "line 3"),
        ("--jsonl", b"{\"sku\": 1}\n", "pass --json"),
        ("--json", b"[\n1,\n2,\n", "cannot read"),
    ];
    for (flags, contents, cause) in cases {
        let refused = submit(flags, contents).expect(2, cause);
        assert_eq!(refused.expect(2, "nothing was stored").stdout, "");
    }
    assert!(listed(&server).is_empty());

    submit("--csv --id sku", b"sku,n\n,1\nb,2\n").expect(0, "an item will fail: line 2");
    let rows = call(&server, "results j --follow", "").expect(1, "").rows();
    assert_eq!(column(&rows, "/ok"), json!([false, true]));
}

#[test]
fn an_empty_input_and_a_file_in_place_of_the_handler_are_pointed_out() {
    let (server, folder) = (demo_server(), tempdir().unwrap());
    fs::write(folder.path().join("x.csv"), "a\n1\n").unwrap();
    for (handler, input, is_empty, is_misplaced) in [
        ("x.csv", "", true, true),
        ("echo", "", true, false),
        ("x.csv", "a\n", false, false),
    ] {
        let mut submit = command(&server.address, &format!("submit {handler}"));
        let stderr = run(submit.current_dir(&folder), input).expect(0, "").stderr;
        assert_eq!(stderr.contains("the input is empty"), is_empty, "{stderr}");
        assert_eq!(stderr.contains("\"x.csv\" is a file"), is_misplaced);
    }
}

#[test]
fn bad_usage_creates_no_job() {
    let (server, folder) = (demo_server(), tempdir().unwrap());
    fs::write(folder.path().join("titled"), "Report\na,b\n1,2\n3,4\n").unwrap();
    for (flags, advice) in [
        ("--output out", "paceline results"),
        ("--resume", "same --job"),
        ("--job=", "--job <ID>"),
        ("missing", "cannot read"),
        ("titled --csv", "cannot read"),
        ("--key k --limit other=5", "matches no key"),
    ] {
        let mut submit = command(&server.address, &format!("submit echo {flags}"));
        run(submit.current_dir(&folder), "a\n").expect(2, advice);
    }
    call(&server, "jobs", "").expect(0, "no stored jobs");
}

#[test]
fn a_server_without_a_job_store_names_the_flag() {
    let server = Server::start(&[]);
    for args in ["submit echo", "results j", "jobs"] {
        let refused = call(&server, args, numbers(1)).expect(3, "--job-store");
        assert!(refused.stdout.is_empty() && !refused.stderr.contains("incomplete"));
    }
}
