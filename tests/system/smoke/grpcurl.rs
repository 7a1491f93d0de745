//! Runs the grpcurl commands in the docs, exactly as they are written.

use std::process::Command;

use serde_json::{Deserializer, Value, json};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest,
};

use crate::support::Server;

/// Runs each code block that starts with `grpcurl`, and returns what each printed.
fn run_blocks(page: &str) -> Vec<String> {
    let server = Server::start(&["--demo"]);
    let blocks = page.split("```sh\n").skip(1);
    let blocks = blocks.map(|rest| rest.split_once("```").unwrap().0);
    let run = |block: &str| {
        let script = block.replace("127.0.0.1:50051", &server.address);
        let script = format!("grpcurl() {{ command \"${{GRPCURL:-grpcurl}}\" \"$@\"; }}\n{script}");
        let output = Command::new("sh").args(["-ec", &script]).output().unwrap();
        assert!(output.status.success(), "{block}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    (blocks.filter(|block| block.starts_with("grpcurl")))
        .map(run)
        .collect()
}

fn messages(printed: &str) -> Vec<Value> {
    let values = Deserializer::from_str(printed).into_iter();
    values.map(Result::unwrap).collect()
}

fn results(printed: &str) -> Vec<Value> {
    let results_in = |message: Value| message["results"].as_array().cloned().unwrap_or_default();
    messages(printed).into_iter().flat_map(results_in).collect()
}

#[test]
#[ignore = "needs grpcurl"]
fn the_commands_in_the_readme_work() {
    let printed = run_blocks(include_str!("../../../README.md"));
    let [tried, acquired, mapped] = printed.try_into().unwrap();
    let tried = &messages(&tried)[0];
    assert_eq!(tried["allowed"], true);
    assert_eq!(tried["buckets"][0]["remaining"], 99);
    assert_eq!(tried["buckets"][0]["parts"][1]["remaining"], 999);
    let limit = json!({"rate": 30, "per": "60s", "capacity": "1"});
    assert_eq!(messages(&acquired)[0]["buckets"][0]["limit"], limit);
    let results = results(&mapped);
    let values: Vec<_> = results
        .iter()
        .map(|result| &result["value"]["text"])
        .collect();
    assert_eq!(values, ["a", "b", "c"]);
    assert_eq!(results[0]["index"], "0");
}

#[test]
#[ignore = "needs grpcurl"]
fn the_commands_in_the_grpcurl_page_work() {
    let printed = run_blocks(include_str!("../../../docs/grpcurl.md"));
    let [listed, settled, paused, mapped, stored] = printed.try_into().unwrap();
    for expected in ["paceline.v1.Paceline", "task_timeout", "\"SERVING\""] {
        assert!(listed.contains(expected), "{listed}");
    }
    let left = &messages(&settled)[1]["buckets"][0]["remaining"];
    assert!((2200.0..3000.0).contains(&left.as_f64().unwrap()));
    assert!(messages(&paused)[1]["buckets"][0]["pausedFor"].is_string());
    assert_eq!(results(&mapped)[1]["error"]["kind"], "ERROR_KIND_TIMED_OUT");
    assert_eq!(results(&stored)[1]["value"]["text"], "b");
    let listed = messages(&stored).pop().unwrap();
    assert_eq!(listed["jobs"][0]["state"], "JOB_STATE_DONE");
}

#[test]
#[ignore = "needs grpcurl"]
fn the_commands_in_the_limits_page_work() {
    let printed = run_blocks(include_str!("../../../docs/limits.md"));
    let [followed, leased] = printed.try_into().unwrap();
    let window = &messages(&followed)[0]["buckets"][0]["parts"][0];
    assert_eq!(window["remaining"], 1200);
    assert_eq!(window["fullAfter"], "900s");
    let [granted, renewed, released] = messages(&leased).try_into().unwrap();
    assert_eq!(granted["lease"]["keys"], json!(["exports"]));
    assert_eq!([renewed, released], [json!({}), json!({})]);
}

/// The packaged grpcurl uses only v1alpha reflection, so v1 is tested with a Rust client.
#[tokio::test]
async fn reflection_v1_finds_the_service() {
    let server = Server::start(&[]);
    let symbol = MessageRequest::FileContainingSymbol("paceline.v1.Paceline".into());
    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(symbol),
    };
    let mut reflection = ServerReflectionClient::new(server.channel().await);
    let responses = reflection.server_reflection_info(tokio_stream::once(request));
    let response = responses
        .await
        .unwrap()
        .into_inner()
        .message()
        .await
        .unwrap();
    assert!(format!("{response:?}").contains("FileDescriptorResponse"));
}
