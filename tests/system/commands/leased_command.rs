//! `paceline acquire KEY -- COMMAND`.

use std::{
    process::{Command, Stdio},
    thread::sleep,
    time::Duration,
};

use super::{command, run};
use crate::support::{Process, Server, eventually};

/// This script holds its slot until its stdin is closed.
const HOLD: &str = "echo started >&2; cat";

fn script(server: &Server, flags: &str, script: &str) -> Command {
    let mut command = command(
        &server.address,
        &format!("acquire k --rate 1concurrent {flags} --"),
    );
    command.args(["sh", "-c", script]);
    command
}

fn start(command: &mut Command) -> Process {
    let process = Process::spawn(command.stdin(Stdio::piped()));
    process.await_line("started");
    process
}

fn is_free(server: &Server) -> bool {
    let read = run(
        &mut command(&server.address, "try k --rate 1concurrent --tokens 0"),
        "",
    );
    read.stdout.contains("1 of 1 left")
}

fn await_waiter(server: &Server) {
    eventually("a waiter", || {
        let status = run(&mut command(&server.address, "status --json"), "").stdout;
        let status: serde_json::Value = serde_json::from_str(&status).unwrap();
        (status["server"]["waiters"] == 1).then_some(())
    });
}

#[test]
fn the_command_has_the_standard_streams_and_its_exit_code_is_passed_on() {
    let server = Server::start(&[]);
    for (text, code) in [("cat", 0), ("cat; exit 7", 7), ("cat; kill -KILL $$", 137)] {
        let finished = run(&mut script(&server, "--max-wait 0", text), "in").expect(code, "");
        assert_eq!((&*finished.stdout, &*finished.stderr), ("in", ""));
    }
    for (program, code) in [("no-such-program", 127), ("/", 126)] {
        let args = format!("acquire k --rate 1concurrent --max-wait 0 -- {program}");
        run(&mut command(&server.address, &args), "").expect(code, "cannot run");
    }
    assert!(is_free(&server));
}

#[test]
fn the_lease_is_renewed_and_the_next_command_runs_when_it_is_released() {
    let server = Server::start(&[]);
    let mut first = start(&mut script(&server, "--lease-ttl 3s", HOLD));
    let mut second = Process::spawn(&mut script(&server, "-q", "echo second >&2"));
    await_waiter(&server);
    sleep(Duration::from_millis(3300));
    let refused = run(&mut script(&server, "--max-wait 0", "echo ran"), "");
    assert_eq!(refused.expect(1, "refused").stdout, "");
    assert_eq!(second.stderr(), "");

    drop(first.child.stdin.take());
    assert!(first.wait().success() && second.wait().success());
    assert_eq!(second.all_stderr(), "second\n");
}

#[test]
fn a_signal_is_passed_on_and_the_slot_is_held_until_the_command_exits() {
    let server = Server::start(&[]);
    for name in ["INT", "TERM", "QUIT", "USR1", "USR2"] {
        let text = format!("trap 'echo caught >&2; cat; exit 9' {name}; echo started >&2; read _");
        let mut holder = start(&mut script(&server, "--max-wait 0", &text));
        holder.signal(name);
        holder.await_line("caught");
        assert!(!is_free(&server));
        drop(holder.child.stdin.take());
        assert_eq!(holder.wait().code(), Some(9));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn sighup_is_passed_on_unless_it_is_ignored() {
    let server = Server::start(&[]);
    for (disposition, code) in [("--default-signal=HUP", 129), ("--ignore-signal=HUP", 143)] {
        let inner = script(&server, "--max-wait 0", "echo started >&2; exec cat");
        let mut env = Command::new("env");
        env.arg(disposition)
            .arg(inner.get_program())
            .args(inner.get_args());
        let mut holder = start(env.env("PACELINE_SERVER", &server.address));
        holder.signal("HUP");
        if code == 143 {
            holder.signal("TERM");
        }
        assert_eq!(holder.wait().code(), Some(code));
    }
}

#[test]
fn a_signal_ends_the_wait_and_the_command_never_runs() {
    let server = Server::start(&[]);
    let mut holder = start(&mut script(&server, "-q", HOLD));
    let mut waiter = Process::spawn(&mut script(&server, "-q", "echo ran >&2"));
    await_waiter(&server);
    waiter.signal("TERM");
    assert_eq!(
        (waiter.wait().code(), &*waiter.all_stderr()),
        (Some(143), "")
    );
    drop(holder.child.stdin.take());
    assert!(holder.wait().success() && is_free(&server));
}

#[test]
fn a_lost_lease_is_reported_and_the_command_keeps_running() {
    let server = Server::start(&[]);
    let mut holder = start(&mut script(&server, "--lease-ttl 1s", HOLD));
    run(&mut command(&server.address, "reset k"), "").expect(0, "");
    holder.await_line("the lease was lost");
    drop(holder.child.stdin.take());
    assert!(holder.wait().success());
}

#[test]
fn the_word_after_the_dashes_is_the_key_if_none_precedes_them() {
    let server = Server::start(&[]);
    for (args, code, text) in [
        ("-- -odd-key", 0, "0 of 1 left"),
        ("--max-wait 0 -- -odd-key", 1, "refused"),
        ("plain --", 0, "0 of 1 left"),
        ("-- -other -- echo a -- -b", 0, "a -- -b"),
        ("bucket -- echo --help --tokens", 0, "--help --tokens"),
        ("-- env echo ran", 2, "acquire KEY -- COMMAND"),
        ("--", 2, "<KEY>"),
        ("k --lease-ttl 1s", 2, "<COMMAND>"),
    ] {
        let finished = run(
            &mut command(&server.address, &format!("acquire --rate 1/h {args}")),
            "",
        );
        let printed = if code < 2 {
            &finished.stdout
        } else {
            &finished.stderr
        };
        assert!(
            finished.code == code && printed.contains(text),
            "{args}: {finished:?}"
        );
    }
}

#[test]
fn without_a_command_no_slot_is_taken_and_the_error_names_the_fix() {
    let server = Server::start(&[]);
    for args in ["try k --rate 1concurrent", "acquire k --rate 1concurrent"] {
        run(&mut command(&server.address, args), "").expect(2, "paceline acquire KEY -- COMMAND");
    }
    assert!(is_free(&server));
}
