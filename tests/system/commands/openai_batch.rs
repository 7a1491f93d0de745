//! examples/openai-batch, against the mock provider of the Python examples.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::{Value, json};
use tempfile::tempdir;

use super::{column, rows, run, run_command};
use crate::support::{Process, Server, eventually};

fn examples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("examples")
}

struct Provider {
    _process: Process,
    origin: String,
}

impl Provider {
    fn start(flags: &str) -> Self {
        let mut python = Command::new("python3");
        python.args(["-m", "llm_quota.provider", "--port", "0"]);
        python.args(flags.split_whitespace());
        let process = Process::spawn(python.current_dir(examples().join("python")));
        let origin = (process.await_line("listening on")).replace("listening on ", "http://");
        Self {
            _process: process,
            origin,
        }
    }

    fn call(&self, method: &str, path: &str) -> Value {
        let url = format!("{}{path}", self.origin);
        let response = run(Command::new("curl").args(["-fsS", "-X", method, &url]), "");
        serde_json::from_str(&response.expect(0, "").stdout).unwrap_or_default()
    }

    fn batch(&self, flags: &str) -> Command {
        let flags = format!("--json --id custom_id --attempts 3 --permanent 22 {flags}");
        let post = examples().join("openai-batch/post");
        let mut command = run_command(&flags, &[post.to_str().unwrap(), "{.url}", "{.body}"]);
        command
            .env("OPENAI_ORIGIN", &self.origin)
            .env_remove("OPENAI_API_KEY");
        command
    }
}

#[test]
#[ignore = "needs Python and curl"]
fn a_batch_that_is_killed_halfway_and_resumed_has_each_id_once_and_keeps_to_the_quota() {
    const ITEMS: usize = 60;
    // The quota has room for 4 calls in flight from each run, and for 3 tokens in each prompt.
    let provider = Provider::start("--window 1 --requests 28 --tokens 1100");
    let (server, folder) = (Server::start(&[]), tempdir().unwrap());
    // The small requests use up the requests a second, and the large ones the tokens.
    let request = |n| {
        let messages = json!([{"role": "user", "content": format!("say {n}")}]);
        let max_tokens = if n < 36 { 1 } else { 50 };
        let body = json!({"model": "mock", "messages": messages, "max_tokens": max_tokens});
        let line = json!({"custom_id": format!("r{n}"), "method": "POST", "url": "/v1/chat/completions", "body": body});
        format!("{line}\n")
    };
    fs::write(
        folder.path().join("in"),
        String::from_iter((0..ITEMS).map(request)),
    )
    .unwrap();
    let config = format!(
        "in --output out --resume --slots 4 --server {} --key requests --key tokens={{.body.max_tokens}} \
         --limit requests=20/second\tsliding --limit tokens=600/second\tsliding",
        server.address
    );
    let mut batch = provider.batch(&config);
    let batch = batch.current_dir(&folder);
    let read = || fs::read_to_string(folder.path().join("out")).unwrap_or_default();

    let mut first = Process::spawn(batch);
    eventually("half of the results", || {
        (read().lines().count() >= ITEMS / 2).then_some(())
    });
    first.kill();
    assert!(read().lines().count() < ITEMS);
    run(batch, "").expect(0, "skipped");

    let rows = rows(&read());
    let ids: Value = (0..ITEMS).map(|n| format!("r{n}")).collect();
    assert_eq!(column(&rows, "/id"), ids);
    assert!(
        rows.iter()
            .all(|row| row["value"].as_str().unwrap().contains("\"usage\""))
    );
    let stats = provider.call("GET", "/stats");
    assert_eq!(stats["over_limit"], 0);
    assert!(
        stats["accepted"].as_u64().unwrap() <= ITEMS as u64 + 8,
        "{stats}"
    );
}

#[test]
#[ignore = "needs Python and curl"]
fn a_throttle_is_waited_out_and_a_wrong_request_or_a_spent_quota_is_not_retried() {
    let provider = Provider::start("");
    let sample = fs::read_to_string(examples().join("openai-batch/batch.jsonl")).unwrap();
    let wrong = r#"{"custom_id": "wrong", "url": "/v1/chat/completions", "body": {}}"#;
    provider.call("POST", "/throttle/1");
    let finished = run(&mut provider.batch("--slots 1"), format!("{sample}{wrong}"));
    let rows = finished.expect(1, "4 ok, 1 failed").rows();
    assert_eq!(column(&rows, "/attempts"), json!([2, 1, 1, 1, 1]));

    provider.call("POST", "/spend");
    let rows = run(&mut provider.batch(""), sample)
        .expect(1, "4 failed")
        .rows();
    assert_eq!(column(&rows, "/attempts"), json!([1, 1, 1, 1]));
}
