use super::example;
use crate::support::{Process, Server};

fn lines(name: &str, server: &Server) -> Vec<String> {
    let output = example(name)
        .env("PACELINE_SERVER", &server.address)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .map(String::from)
        .collect()
}

#[test]
fn the_caller_is_refused_once_and_then_waits_for_tokens() {
    let lines = lines("caller", &Server::start(&[]));
    let count = |start| lines.iter().filter(|line| line.starts_with(start)).count();
    assert_eq!(
        ["login allowed", "login refused", "turn came", "exporting"].map(count),
        [3, 1, 3, 1]
    );
}

#[test]
fn the_worker_serves_the_map_and_stops_on_ctrl_c() {
    let server = Server::start(&[]);
    let mut worker = Process::spawn(example("worker").env("PACELINE_SERVER", &server.address));
    let failure = "item 0 failed: Arithmetic: cannot divide by 0";
    assert_eq!(
        lines("map", &server),
        ["halves: [5, 4]", failure, "item 1: 12", "item 2: 6"]
    );
    worker.signal("INT");
    assert!(worker.wait().success());
}
