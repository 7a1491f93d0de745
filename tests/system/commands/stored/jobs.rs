//! `paceline jobs`.

use std::collections::HashSet;

use futures_util::{StreamExt, stream};
use paceline::proto::{JobSpec, SubmitJobRequest, stored_jobs_client::StoredJobsClient};
use serde_json::json;
use tempfile::tempdir;

use super::{call, listed, wait_for_job};
use crate::{
    commands::{column, command, demo_server, run},
    support::Process,
};

#[test]
fn a_job_is_stopped_resumed_retried_and_deleted() {
    let (server, folder) = (demo_server(), tempdir().unwrap());
    let says = |args, text: &str| {
        let stdout = call(&server, args, "").expect(0, "").stdout;
        let words: Vec<_> = stdout.split_whitespace().collect();
        assert!(words.join(" ").contains(text), "{stdout}");
    };
    call(&server, "submit once --job j --name label", "a\n").expect(0, "");
    says("jobs", "j label once running 0/1 0");
    says("jobs stop j", "stopped j, with 0 of 1 item finished");
    says("jobs", "j label once stopped (JOB_CANCELLED) 0/1 0");
    call(&server, "results j --follow", "").expect(3, "paceline jobs resume j");
    call(&server, "submit once --job j --name label", "a\n").expect(0, "is stopped");

    let mut worker = command(&server.address, "worker once -- sh -c");
    let _worker = Process::spawn(worker.arg("test -e fixed").current_dir(&folder));
    says("jobs resume j", "j");
    call(&server, "results j --follow", "").expect(1, "0 ok, 1 failed");
    std::fs::write(folder.path().join("fixed"), "").unwrap();
    says("jobs stop j", "nothing to stop");
    says("jobs resume j", "only --retry-failed");
    says("jobs", "j label once done 1/1 1");
    says("jobs resume j --retry-failed", "j");
    call(&server, "results j --follow", "").expect(0, "1 ok, 0 failed");

    says("jobs delete j", "deleted j");
    for args in [
        "jobs show j",
        "jobs stop j",
        "jobs resume j",
        "jobs delete j",
        "results j",
    ] {
        call(&server, args, "").expect(3, "\"j\"");
    }
}

#[test]
fn one_job_is_shown_with_its_settings() {
    let server = demo_server();
    let flags = "--rate 5/minute --key k=1 --limit k=9/second --attempts 2 --timeout 1h";
    call(&server, &format!("submit nobody --job day {flags}"), "a\n").expect(0, "");
    let job = wait_for_job(&server, "/progress/waitingFor", "WAIT_REASON_WORKER");

    let shown = call(&server, "jobs show day", "").expect(0, "").stdout;
    let words = shown.split_whitespace().collect::<Vec<_>>().join(" ");
    for text in [
        "id day name - handler nobody state running done 0/1 failed 0",
        "waits for a worker other handlers echo, sleep",
        "key k=1 (9/second",
        "rate 5/minute",
        "attempts 2 timeout 1h",
    ] {
        assert!(words.contains(text), "{shown}");
    }
    for args in ["jobs show day --json", "jobs --json show day"] {
        let shown = call(&server, args, "").expect(0, "").stdout;
        let shown: serde_json::Value = serde_json::from_str(&shown).unwrap();
        assert_eq!((&shown["id"], &shown["spec"]), (&job["id"], &job["spec"]));
    }
    call(&server, "jobs day", "").expect(2, "`paceline jobs show day`");
}

#[test]
fn any_id_is_usable_and_is_escaped_for_the_terminal() {
    let server = demo_server();
    for id in ["--follow", "stop", "help", "a\u{202e}b;$(c)"] {
        let submit = call(&server, &format!("submit nobody --job={id}"), "a\n").expect(0, "");
        assert_eq!(submit.stdout, format!("{id}\n"));
        wait_for_job(&server, "/id", id);
        let separator = if id.starts_with('-') { "-- " } else { "" };
        let mut shown = submit.stderr;
        for (args, code) in [
            (format!("jobs stop {separator}{id}"), 0),
            (format!("results {separator}{id}"), 3),
            (format!("jobs show {separator}{id}"), 0),
            ("jobs".into(), 0),
            ("jobs --json".into(), 0),
            (format!("jobs delete {separator}{id}"), 0),
        ] {
            let finished = call(&server, &args, "").expect(code, "");
            shown += &(finished.stdout + &finished.stderr);
        }
        assert!(shown.is_ascii(), "{shown}");
    }
    assert!(listed(&server).is_empty());
}

#[test]
fn the_connection_flags_go_before_or_after_the_subcommand() {
    let server = demo_server();
    call(&server, "submit nobody --job j", "a\n").expect(0, "");
    let flag = format!("--server {}", server.address);
    for args in [
        format!("jobs {flag} stop j"),
        format!("jobs delete j {flag}"),
    ] {
        run(&mut command("not an address", &args), "").expect(0, "");
    }
}

#[tokio::test]
async fn every_page_is_listed_under_one_heading() {
    const JOBS: usize = 1001;
    let server = demo_server();
    let stub = StoredJobsClient::new(server.channel().await);
    let create = async |id: usize| {
        let request = SubmitJobRequest {
            id: id.to_string(),
            job: Some(JobSpec {
                handler: "echo".into(),
                ..Default::default()
            }),
            ..Default::default()
        };
        stub.clone().submit_job(request).await.unwrap();
    };
    stream::iter(0..JOBS).for_each_concurrent(64, create).await;

    let table = call(&server, "jobs", "").expect(0, "").stdout;
    let ids: HashSet<_> = table.lines().map(|line| line.split(' ').next()).collect();
    assert_eq!((table.lines().count(), ids.len()), (JOBS + 1, JOBS + 1));
    let states = column(&listed(&server), "/state");
    assert_eq!(states, json!(vec!["JOB_STATE_DONE"; JOBS]));
}
