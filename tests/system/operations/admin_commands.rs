//! `paceline status`, `paceline reset` and `paceline cancel`.

use serde_json::Value;

use super::{
    manual_streams::{Job, Worker},
    rpc_helpers::{
        await_status, claim_each, configured_server, pause, reason, remaining, take,
        take_from_many, take_with_spec,
    },
    stored_jobs::{server_with_job_store, stop, submit, usage},
};
use crate::support::{Server, paceline};

/// Text that would set a terminal's title, clear its screen in two ways, ring its bell, break the
/// line and reverse the writing direction.
const CONTROL_TEXT: &str = "\x1b]0;x\x07\x1b[2J\u{9b}2J\x7f\r\n\u{202e}\u{e0041}é";

/// Runs a command against the server, and returns its exit code, stdout and stderr.
fn run(server: &Server, arguments: &[&str]) -> (i32, String, String) {
    let output = (paceline()
        .args(arguments)
        .args(["--server", &server.address])
        .output())
    .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

#[track_caller]
fn stdout(server: &Server, arguments: &[&str]) -> String {
    let (code, stdout, stderr) = run(server, arguments);
    assert_eq!(code, 0, "{stderr}");
    stdout
}

/// Returns the line that starts with `start`, with one space between its words.
#[track_caller]
fn row(text: &str, start: &str) -> String {
    let line = text.lines().find(|line| line.starts_with(start));
    let line = line.unwrap_or_else(|| panic!("no {start:?} in\n{text}"));
    Vec::from_iter(line.split_whitespace()).join(" ")
}

#[tokio::test]
async fn status_shows_buckets_jobs_and_workers() {
    let server = Server::start(&[]);
    assert!(stdout(&server, &["status"]).ends_with("Jobs: none\n\nWorkers: none\n"));
    assert!(take(&server, "user/1", 7).await && !take(&server, "user/1", 7).await);
    let mut stub = server.stub().await;
    let mut worker = Worker::start(&mut stub, "box", vec!["fetch".into()]).await;
    let job = Job::start(&mut stub, "crawl", 5).await;
    worker.receive(2, |message| message.tasks).await;

    let text = stdout(&server, &["status"]);
    assert_eq!(row(&text, "user/1"), "user/1 1 1 0 1/day 3 of 10");
    let job = row(&text, &job.id);
    assert!(
        job.contains(" crawl fetch 0/5") && job.ends_with(" a slot"),
        "{job}"
    );
    let worker = row(&text, "worker-");
    assert!(worker.contains(" box 2/2 working ") && worker.ends_with(" fetch"));
}

#[tokio::test]
async fn status_shows_each_stored_job_once_and_its_id_as_text() {
    let (server, _folder) = server_with_job_store(&["--max-job-store-bytes=3145728"]);
    submit(&server, "nightly", "crawl", 5).await;
    submit(&server, "halted", "", 2).await;
    stop(&server, "halted").await;
    submit(&server, CONTROL_TEXT, "", 0).await;
    await_status(&server, |status| usage(status) == Some([3, 1, 0])).await;

    let text = stdout(&server, &["status"]);
    let summary = row(&text, "Stored jobs");
    assert!(summary.starts_with("Stored jobs (file): 3 (1 running, 0 queued), 3."));
    assert!(summary.ends_with(" KiB of 3.0 MiB"), "{summary}");
    assert!(text.contains("\nJobs: none\n"), "{text}");
    let running = row(&text, "nightly");
    assert!(running.starts_with("nightly crawl fetch running 0/5 0 "));
    assert!(running.ends_with(" - a worker"), "{running}");
    let stopped = row(&text, "halted");
    assert!(stopped.starts_with("halted - fetch stopped (JOB_CANCELLED) 0/2 0 "));
    assert!(stopped.contains("days"), "{stopped}");
    assert!(text.contains("é") && !text.contains(['\x1b', '\r', '\u{202e}']));
}

#[tokio::test]
async fn status_shows_each_kind_of_limit_and_reset_revokes_leases() {
    const SEVERAL: &str = "9/day fixed; 4 concurrent";
    let server = Server::start(&[]);
    assert!(take_with_spec(&server, "window", 2, "5/hour sliding").await);
    assert!(take_with_spec(&server, "several", 3, SEVERAL).await);
    let text = stdout(&server, &["status"]);
    assert_eq!(row(&text, "Store"), "Store memory, buckets: 2, leases: 1");
    assert_eq!(row(&text, "window"), "window 1 0 0 5/hour sliding 3 of 5");
    let balance = "6 of 9; 1 of 4 slots free";
    assert_eq!(
        row(&text, "several"),
        format!("several 1 0 0 {SEVERAL} {balance}")
    );
    let listed = row(&stdout(&server, &["status", "--buckets"]), "several");
    let full_in = listed.split(' ').nth(5).unwrap();
    assert!(
        humantime::parse_duration(full_in).unwrap().as_secs() > 80_000,
        "{listed}"
    );

    assert_eq!(
        stdout(&server, &["reset", "several"]),
        format!("reset several, which had {balance}, and revoked the leases on 3 slots\n")
    );
    assert_eq!(
        stdout(&server, &["reset", "window"]),
        "reset window, which had 3 of 5\n"
    );
    assert!(take_with_spec(&server, "several", 4, SEVERAL).await);
}

#[tokio::test]
async fn status_shows_how_long_a_worker_has_had_its_oldest_task() {
    let server = Server::start(&[]);
    let mut stub = server.stub().await;
    let mut worker = Worker::start(&mut stub, "box", vec!["fetch".into()]).await;
    await_status(&server, |status| !status.workers.is_empty()).await;
    let shown = || row(&stdout(&server, &["status"]), "worker-");
    assert!(shown().ends_with(" idle - fetch"));

    let _job = Job::start(&mut stub, "crawl", 1).await;
    let tasks = worker.receive(1, |message| message.tasks).await;
    await_status(&server, |status| {
        (status.workers[0].oldest_task_age).is_some_and(|age| age.seconds >= 1)
    })
    .await;
    let age = humantime::parse_duration(shown().rsplit(' ').nth(1).unwrap());
    assert!(age.unwrap().as_secs() >= 1);

    worker.answer(&tasks[0], None);
    await_status(&server, |it| it.workers[0].oldest_task_age.is_none()).await;
}

#[tokio::test]
async fn status_shows_each_kind_of_limit() {
    let (server, _config) = configured_server();
    for key in ["user/1", "trial/1", "free", "banned"].repeat(2) {
        claim_each(&server, &[key]).await;
    }
    let text = stdout(&server, &["status"]);
    assert_eq!(row(&text, "user/1"), "user/1 2 0 0 1/day 0 of 2");
    assert_eq!(row(&text, "trial/1"), "trial/1 1 1 0 1/day (shadow) 0 of 1");
    assert_eq!(row(&text, "free"), "free 2 0 0 unlimited -");
    assert_eq!(row(&text, "banned"), "banned 0 2 0 denied -");
}

#[tokio::test]
async fn status_reads_every_page() {
    let server = Server::start(&[]);
    take_from_many(&server, "a/", 2100).await;
    assert!(take(&server, "b", 1).await);
    let (mut stub, mut streams) = (server.stub().await, Vec::new());
    for _ in 0..101 {
        let worker = Worker::start(&mut stub, "", vec!["other".into()]).await;
        streams.push((worker, Job::start(&mut stub, "", 1).await));
    }
    await_status(&server, |status| {
        status.server.as_ref().unwrap().workers == 101
    })
    .await;

    let status: Value = serde_json::from_str(&stdout(&server, &["status", "--json"])).unwrap();
    assert_eq!(status["jobs"].as_array().unwrap().len(), 101);
    assert_eq!(status["workers"].as_array().unwrap().len(), 101);
    let table = stdout(&server, &["status", "--buckets", "a/"]);
    assert_eq!(table.lines().count(), 1 + 2100);
    assert!(row(&table, "a/02099").ends_with(" 9 of 10"));
    assert_eq!(
        stdout(&server, &["status", "--json", "--buckets"])
            .lines()
            .count(),
        2101
    );
    assert_eq!(stdout(&server, &["status", "--buckets", "c"]), "");
}

#[tokio::test]
async fn control_characters_in_user_text_never_reach_the_terminal() {
    let server = Server::start(&[]);
    assert!(take(&server, CONTROL_TEXT, 1).await);
    let mut stub = server.stub().await;
    let _worker = Worker::start(&mut stub, CONTROL_TEXT, vec![CONTROL_TEXT.into()]).await;
    let _job = Job::start(&mut stub, CONTROL_TEXT, 1).await;
    await_status(&server, |status| status.workers.len() == 1).await;

    let bucket = stdout(&server, &["status", "--json", "--buckets"]);
    assert_eq!(
        serde_json::from_str::<Value>(&bucket).unwrap()["key"],
        CONTROL_TEXT
    );
    let commands: [(&[&str], usize); 6] = [
        (&["status"], 4),
        (&["status", "--json"], 4),
        (&["status", "--buckets"], 1),
        (&["status", "--buckets", "--json"], 1),
        (&["reset", CONTROL_TEXT], 1),
        (&["cancel", CONTROL_TEXT], 1),
    ];
    for (arguments, mentions) in commands {
        let (_, stdout, stderr) = run(&server, arguments);
        let text = stdout + &stderr;
        let is_plain = |character| matches!(character, ' '..='~' | '\n' | 'é');
        assert!(text.chars().all(is_plain), "{text:?}");
        assert_eq!(text.matches('é').count(), mentions, "{text}");
    }
}

#[tokio::test]
async fn reset_and_cancel_say_what_they_did() {
    let mut server = Server::start(&[]);
    pause(&server, "k").await;
    assert!(
        stdout(&server, &["reset", "k"]).starts_with("reset k, which had 10 of 10, paused for ")
    );
    assert_eq!(remaining(&server, "k").await, 10);
    assert!(stdout(&server, &["reset", "k"]).starts_with("nothing to reset"));
    assert_eq!(run(&server, &["reset", ""]).0, 2);

    let job = Job::start(&mut server.stub().await, "crawl", 1).await;
    let id = job.id.clone();
    assert_eq!(
        stdout(&server, &["cancel", &id]),
        format!("cancelled {id}\n")
    );
    assert_eq!(reason(&job.end().await.1.unwrap_err()), "JOB_CANCELLED");
    let (code, _, stderr) = run(&server, &["cancel", &id]);
    assert!(code == 3 && stderr.contains("has no job"), "{stderr}");

    server.process.kill();
    assert_eq!(run(&server, &["status"]).0, 3);
}
