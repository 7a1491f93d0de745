//! The status page, in a real browser. status_page.js drives the browser.

use std::{fs, process::Command};

use super::{
    manual_streams::{Job, Worker},
    rpc_helpers::{
        acquire, await_status, claim_each, configured_server, pause, take, take_with_spec,
    },
    stored_jobs::{server_with_job_store, stop, submit},
};
use crate::support::{Server, paceline};

const HTML: &str =
    r#"<img src=x onerror="document.title='owned'"></td><script>alert(1)</script>&amp;"#;

const CLIENTS: &str = r#"
clients = [
  { name = "operator", token_env = "OPERATOR", admin = true },
  { name = "crawler", token_env = "CRAWLER", keys = ["*"] },
]"#;
const OPERATOR: &str = "operator-0123456789abcdef";
const CRAWLER: &str = "crawler-0123456789abcdef";

/// Runs a scenario of status_page.js, without blocking the streams on this thread.
async fn browse(server: &Server, scenario: &[&str]) {
    let mut node = Command::new("node");
    node.arg(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/system/operations/status_page.js"
    ));
    node.arg(server.http_address()).args(scenario);
    let output = tokio::process::Command::from(node).output().await.unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

#[tokio::test]
#[ignore = "needs node, playwright-core and chromium"]
async fn the_page_shows_users_html_as_text_and_says_when_it_is_stale() {
    let server = Server::start(&["--http-listen", "127.0.0.1:0"]);
    let mut stub = server.stub().await;
    let _worker = Worker::start(&mut stub, HTML, vec!["fetch".into(), HTML.into()]).await;
    let _job = Job::start(&mut stub, HTML, 5).await;
    assert!(take(&server, HTML, 7).await);
    // However slowly the browser starts, the key stays among the recently refused.
    let keep_refusing = async {
        while !take(&server, HTML, 7).await {
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }
    };
    tokio::select! {
        () = browse(&server, &["content", HTML]) => {}
        () = keep_refusing => panic!("the bucket refilled"),
    }
}

#[tokio::test]
#[ignore = "needs node, playwright-core and chromium"]
async fn the_page_shows_each_kind_of_limit_and_keys_that_only_have_waiters() {
    let (server, _config) = configured_server();
    pause(&server, "waited").await;
    acquire(&server, "waited").await;
    let keep_claiming = async {
        for key in ["trial/1", "free", "banned"].iter().cycle() {
            claim_each(&server, &[key]).await;
            take_with_spec(&server, "several", 3, "9/day fixed; 4 concurrent").await;
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
    };
    tokio::select! {
        () = browse(&server, &["kinds"]) => {}
        () = keep_claiming => unreachable!(),
    }
}

#[tokio::test]
#[ignore = "needs node, playwright-core and chromium"]
async fn the_page_shows_each_stored_job_once_and_its_id_as_text() {
    let (server, _folder) = server_with_job_store(&["--max-running-stored-jobs=1"]);
    submit(&server, HTML, HTML, 5).await;
    await_status(&server, |status| status.jobs.len() == 1).await;
    for (id, items) in [("next", 1), ("halted", 2), ("empty", 0)] {
        submit(&server, id, "", items).await;
    }
    stop(&server, "halted").await;
    browse(&server, &["stored", HTML]).await;
}

#[tokio::test]
#[ignore = "needs node, playwright-core and chromium"]
async fn the_page_asks_for_the_admin_token() {
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, CLIENTS).unwrap();
    let mut serve = paceline();
    serve.args([
        "serve",
        "--listen",
        "127.0.0.1:0",
        "--http-listen",
        "127.0.0.1:0",
        "--config",
    ]);
    serve
        .arg(config.path())
        .envs([("OPERATOR", OPERATOR), ("CRAWLER", CRAWLER)]);
    browse(&Server::spawn(&mut serve), &["token", OPERATOR, CRAWLER]).await;
}
