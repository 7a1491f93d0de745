//! `paceline worker`.

use std::{
    fs,
    process::{Command, Stdio},
};

use serde_json::json;
use tempfile::{TempDir, tempdir};

use super::{
    Finished, IGNORES_SIGTERM, column, command, numbers, run, wait_for_exit, wait_for_size,
};
use crate::support::{Process, Server};

/// A server, and a worker that serves the handler `h` and runs in a temporary folder.
struct Setup {
    server: Server,
    worker: Process,
    folder: TempDir,
}

impl Setup {
    fn new(program: &[&str]) -> Self {
        let (server, folder) = (Server::start(&[]), tempdir().unwrap());
        let mut worker = command(&server.address, "worker h --slots 2 --");
        let worker = Process::spawn(worker.args(program).current_dir(&folder));
        Self {
            server,
            worker,
            folder,
        }
    }

    fn map(&self, flags: &str, input: &str) -> Finished {
        run(
            &mut command(&self.server.address, format!("map h {flags}").trim()),
            input,
        )
    }

    /// Starts a job of one item, and waits for its command to write the file `started`.
    fn start_job(&self) -> (Process, String) {
        fs::write(self.folder.path().join("in"), "item").unwrap();
        let mut map = command(&self.server.address, "map h in");
        let map = Process::spawn(map.current_dir(&self.folder).stdout(Stdio::null()));
        let started = self.folder.path().join("started");
        wait_for_size(&started, 1);
        (map, fs::read_to_string(started).unwrap())
    }
}

#[test]
fn the_payload_is_on_stdin_and_in_the_arguments() {
    let script = r#"printf '%s|%s|%s|%s\n\n' "$(cat)" "$0" "$1" "$PACELINE_ATTEMPT""#;
    let setup = Setup::new(&["sh", "-c", script, "<{2}>", "{1}"]);
    let rows = setup
        .map("", "[\"$(exit) {2}\", 1.50]\n[1]")
        .expect(1, "")
        .rows();
    assert_eq!(
        rows[0]["value"],
        "[\"$(exit) {2}\", 1.50]|<1.50>|$(exit) {2}|1\n"
    );
    assert_eq!(rows[1]["error"]["type"], "BadPayload");
}

#[test]
fn a_large_payload_works_whether_or_not_the_command_reads_it() {
    let large = "x".repeat(3 << 20);
    assert!(Setup::new(&["cat"]).map("", &large).rows()[0]["value"] == *large);
    assert_eq!(Setup::new(&["true"]).map("", &large).rows()[0]["value"], "");
    let as_argument = Setup::new(&["echo", "{}"]).map("", &large).rows();
    assert_eq!(as_argument[0]["error"]["type"], "BadPayload");
}

#[test]
fn exit_statuses_and_output_become_results() {
    let scripts = [
        "seq 100000 >&2; exit 3",
        "kill -9 $$",
        "yes",
        "echo retry-after: 0 >&2; exit 1",
        "[ $PACELINE_ATTEMPT = 3 ] || { echo Retry-After: 0.01 >&2; exit 75; }",
        r"printf '\377'",
    ];
    let rows = Setup::new(&["sh"])
        .map("", &scripts.join("\n"))
        .expect(1, "")
        .rows();
    assert_eq!(
        column(&rows, "/error/type"),
        json!(["exit:3", "signal:9", "BadValue", "exit:1", null, null])
    );
    assert_eq!(column(&rows, "/attempts"), json!([1, 1, 1, 1, 3, 1]));
    assert!(
        rows[0]["error"]["message"]
            .as_str()
            .unwrap()
            .ends_with("99999\n100000")
    );
    assert_eq!(rows[5]["value"], json!({"data": "/w=="}));
}

#[test]
fn a_missing_program_is_reported_at_the_start() {
    let server = Server::start(&[]);
    run(
        &mut command(&server.address, "worker h -- no-such-program"),
        "",
    )
    .expect(2, "no-such-program");
}

#[test]
fn a_cancel_ends_the_whole_process_group() {
    let setup = Setup::new(IGNORES_SIGTERM);
    let (map, grandchild) = setup.start_job();
    map.signal("INT");
    wait_for_exit(&grandchild);
}

#[test]
fn sigterm_lets_the_running_task_finish() {
    let mut setup = Setup::new(&[
        "sh",
        "-c",
        "echo > started; until [ -e go ]; do sleep 0.05; done",
    ]);
    let (mut map, _) = setup.start_job();
    setup.worker.signal("TERM");
    setup.worker.await_line("finishing");
    fs::write(setup.folder.path().join("go"), "").unwrap();
    assert!(map.wait().success() && setup.worker.wait().success());
}

#[test]
fn a_second_signal_kills_the_running_task() {
    let mut setup = Setup::new(IGNORES_SIGTERM);
    let (_map, grandchild) = setup.start_job();
    setup.worker.signal("TERM");
    setup.worker.await_line("finishing");
    setup.worker.signal("INT");
    assert_eq!(setup.worker.wait().code(), Some(130));
    wait_for_exit(&grandchild);
}

#[test]
fn the_worker_reconnects_to_a_restarted_server() {
    let mut setup = Setup::new(&["cat"]);
    setup.worker.await_line("registered");
    setup.server.process.kill();
    setup.worker.await_line(&setup.server.address);
    setup.server = Server::start_on(&setup.server.address, &[]);
    setup.map("", "a").expect(0, "1 ok");
}

#[test]
fn a_background_process_holding_stderr_does_not_block_the_task_and_is_not_killed() {
    // The background process outlives its task. It exits once `go` exists or the folder is deleted.
    let script = r#"(while [ -d "$PWD" -a ! -e go ]; do sleep 0.05; done; echo late >&2; echo > alive$0) > /dev/null &
        echo said >&2; exit $0"#;
    let setup = Setup::new(&["sh", "-c", script, "{}"]);
    let rows = setup.map("", "0\n3").expect(1, "").rows();
    assert_eq!(column(&rows, "/error/message"), json!([null, "said"]));
    fs::write(setup.folder.path().join("go"), "").unwrap();
    for name in ["alive0", "alive3"] {
        wait_for_size(&setup.folder.path().join(name), 1);
    }
}

#[test]
fn a_low_limit_on_open_files_fails_no_item() {
    for (ulimit, slots) in [("-Sn", "slots=30"), ("-n", "using 8 of 30 slots")] {
        let server = Server::start(&[]);
        let script = format!(
            r#"ulimit {ulimit} 96; exec "$0" worker h --slots 30 --server "$1" -- sleep 0.3"#
        );
        let mut worker = Command::new("sh");
        worker.args([
            "-c",
            &script,
            env!("CARGO_BIN_EXE_paceline"),
            &server.address,
        ]);
        let worker = Process::spawn(worker.env_remove("RUST_LOG"));
        worker.await_line(slots);
        run(&mut command(&server.address, "map h"), numbers(30)).expect(0, "30 ok");
    }
}

#[test]
fn named_fields_are_literal_without_the_flag() {
    let (item, server) = (r#"{"a": "x", "Id": "y"}"#, Server::start(&[]));
    for (handler, flags, value) in [
        ("plain", "", "{{.Id}} x"),
        ("fields", "--fields ", "{y} x"),
        ("typed", "--no-placeholders ", "{{.Id}} {1}"),
    ] {
        let worker = format!("worker {handler} {flags}-- echo {{{{.Id}}}} {{1}}");
        let _worker = Process::spawn(&mut command(&server.address, &worker));
        let mut map = command(&server.address, &format!("map {handler} --json"));
        assert_eq!(run(&mut map, item).rows()[0]["value"], value);
    }
}
