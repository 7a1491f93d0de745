//! `paceline run`: where its limits live, its retries, and how it stops.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    process::{Command, Stdio},
    thread::available_parallelism,
};

use serde_json::json;
use tempfile::tempdir;

use super::{
    IGNORES_SIGTERM, column, command, numbers, run, run_command, wait_for_exit, wait_for_size,
};
use crate::support::{Process, Server};

#[test]
fn it_needs_no_server_and_keeps_to_its_rate() {
    let mut limited = run_command("--rate 2/hour\tsliding --timeout 2", &["tr", "a-z", "A-Z"]);
    let rows = run(&mut limited, "a\nb\nc\n").expect(3, "timeout").rows();
    assert_eq!(column(&rows, "/attempts"), json!([1, 1, 0]));
    let finished = run(&mut run_command("", &["tr", "a-z", "A-Z"]), "a\nb\n").expect(0, "2 ok");
    assert_eq!(column(&finished.rows(), "/value"), json!(["A", "B"]));
    assert_eq!(finished.stderr.lines().count(), 1);
}

#[test]
fn it_runs_a_command_on_each_core_at_once() {
    let (cores, folder) = (available_parallelism().unwrap().get(), tempdir().unwrap());
    let meet =
        format!("touch $0; while [ -e $0 -a $(ls | wc -l) != {cores} ]; do sleep 0.02; done");
    let mut command = run_command("", &["sh", "-c", &meet, "{}"]);
    run(command.current_dir(&folder), numbers(cores)).expect(0, "");
}

#[test]
fn a_server_is_used_if_it_is_asked_for_unless_the_run_is_local() {
    let closed = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .to_string();
    let by_flag = format!("--server {closed}");
    run(&mut run_command(&by_flag, &["cat"]), "a").expect(3, "--local");
    run(&mut command(&closed, "run -- cat"), "a").expect(3, "--local");
    run(
        &mut command(&closed, "run --local --key k --rate 5 -- cat"),
        "a",
    )
    .expect(0, "1 ok");
    run(&mut command("", "run -- cat"), "a").expect(0, "1 ok");
    // A key asks for a server too, so the empty address is now an error.
    run(&mut command("", "run --key k --rate 5 -- cat"), "a").expect(2, "address");
}

#[test]
fn runs_on_one_server_share_keys_but_not_commands() {
    let (server, folder) = (Server::start(&[]), tempdir().unwrap());
    fs::write(folder.path().join("in"), numbers(40)).unwrap();
    let limit = "--limit k=1/day\tburst\t100";
    let start = |name: &str| {
        let args = format!("run in --output {name} --rate 100 --key k {limit} -- echo {name}");
        Process::spawn(command(&server.address, &args).current_dir(&folder))
    };
    for (name, mut process) in ["one", "two"].map(|name| (name, start(name))) {
        assert!(process.wait().success());
        let rows = super::rows(&fs::read_to_string(folder.path().join(name)).unwrap());
        assert_eq!(column(&rows, "/value"), json!(vec![name; 40]));
    }
    let mut read = command(&server.address, &format!("try k --tokens 0 {limit}"));
    assert_eq!(run(&mut read, "").stdout, "allowed: 20 of 100 left\n");
}

#[test]
fn on_a_shared_server_it_needs_no_scope_to_submit_or_work() {
    let folder = tempdir().unwrap();
    let config = folder.path().join("config.toml");
    let token = "0123456789abcdef0123456789abcdef";
    let client = "[[clients]]\nname = 'ann'\ntoken_file = 'token'\nkeys = ['k']\n";
    fs::write(&config, client).unwrap();
    fs::write(folder.path().join("token"), token).unwrap();
    let server = Server::start(&["--config", config.to_str().unwrap()]);
    let call = |args| {
        run(
            command(&server.address, args).env("PACELINE_TOKEN", token),
            "a",
        )
    };
    call("map echo").expect(3, "submit");
    call("run --key k --rate 5 -- cat").expect(0, "1 ok");
    call("run --key other --rate 5 -- cat").expect(3, "other");
}

#[test]
fn exit_codes_decide_what_is_retried() {
    let attempts = |flags: &str, scripts: &[&str]| {
        let mut command = run_command(&format!("--backoff 1ms {flags}"), &["sh"]);
        run(&mut command, scripts.join("\n")).expect(1, "").rows()
    };
    let throttle = "echo retry-after: 1ms >&2; echo more >&2; exit 75";
    let scripts = ["exit 22", "exit 7", "exit 64", throttle];
    for (flags, expected) in [
        ("--permanent 22,64", [1, 3, 1, 11]),
        ("--permanent 75 --attempts 2", [2, 2, 2, 1]),
        ("--retry-on 7,exit:64 --max-throttles 1", [1, 3, 3, 2]),
    ] {
        assert_eq!(
            column(&attempts(flags, &scripts), "/attempts"),
            json!(expected),
            "{flags}"
        );
    }
    let slow = attempts("--retry-on timed_out --task-timeout 10ms", &["sleep 100"]);
    assert_eq!(slow[0]["attempts"], 3);
    let unreadable = attempts("--attempts 1", &["echo Retry-After: soon >&2; exit 75"]);
    let message = unreadable[0]["error"]["message"].as_str().unwrap();
    assert!(
        message.starts_with(r#"cannot read "soon" as a retry-after"#),
        "{message}"
    );
    run(&mut run_command("--permanent 0", &["true"]), "").expect(2, "1 to 255");
}

#[test]
fn a_signal_ends_the_commands_and_leaves_no_false_failure() {
    for (signals, code) in [
        (&["INT"][..], 130),
        (&["TERM", "TERM"], 143),
        (&["HUP"], 129),
    ] {
        let folder = tempdir().unwrap();
        fs::write(folder.path().join("in"), "a\nb\n").unwrap();
        let mut command = run_command("in --slots 1 --output out", IGNORES_SIGTERM);
        let mut process = Process::spawn(command.current_dir(&folder));
        let started = folder.path().join("started");
        wait_for_size(&started, 1);
        let grandchild = fs::read_to_string(&started).unwrap();
        for signal in signals {
            process.signal(signal);
            process.await_line("0 ok, 0 failed");
        }
        assert_eq!(process.wait().code(), Some(code));
        wait_for_exit(&grandchild);
        assert_eq!(fs::read_to_string(started).unwrap(), grandchild);
        assert_eq!(fs::read_to_string(folder.path().join("out")).unwrap(), "");
    }
}

#[test]
fn a_signal_ends_the_commands_even_if_the_output_is_blocked() {
    let folder = tempdir().unwrap();
    let scripts = format!("{}\nseq 200000\n", IGNORES_SIGTERM[2]);
    fs::write(folder.path().join("in"), scripts).unwrap();
    let mut command = run_command("in --slots 2", &["sh"]);
    let mut process = Process::spawn(command.current_dir(&folder).stdout(Stdio::piped()));
    let mut output = BufReader::new(process.child.stdout.take().unwrap());
    output.fill_buf().unwrap();
    wait_for_size(&folder.path().join("started"), 1);
    process.signal("INT");
    assert_eq!(process.wait().code(), Some(130));
    wait_for_exit(&fs::read_to_string(folder.path().join("started")).unwrap());
}

#[test]
fn under_nohup_a_hangup_is_ignored() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("in"), "a\n").unwrap();
    let script = "echo > started; while [ -e in -a ! -e go ]; do sleep 0.02; done";
    let mut nohup = Command::new("nohup");
    nohup.args([
        env!("CARGO_BIN_EXE_paceline"),
        "run",
        "in",
        "--local",
        "--",
        "sh",
        "-c",
        script,
    ]);
    let mut process = Process::spawn(nohup.current_dir(&folder).stdout(Stdio::null()));
    wait_for_size(&folder.path().join("started"), 1);
    process.signal("HUP");
    fs::write(folder.path().join("go"), "").unwrap();
    assert!(process.wait().success());
}

#[test]
fn a_long_pause_is_reported() {
    let mut command = run_command("", &["sh", "-c", "echo retry-after: 1h >&2; exit 75"]);
    let process = Process::spawn(command.stdin(Stdio::piped()));
    (process.child.stdin.as_ref().unwrap())
        .write_all(b"a\n")
        .unwrap();
    process.await_line("warning: the job is paused");
}

#[test]
fn a_program_on_the_path_sees_its_name_as_it_was_typed() {
    let rows = run(&mut run_command("", &["sh"]), "echo $0").rows();
    assert_eq!(rows[0]["value"], "sh");
}
