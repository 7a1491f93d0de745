//! `paceline try`, `acquire`, `run`, `worker`, `map`, `submit`, `results`, `jobs`, `check` and
//! `completions`.

mod access;
mod check;
mod fields;
mod help;
mod input;
mod leased_command;
mod map;
mod openai_batch;
mod resume;
mod resume_edits;
mod run;
mod stored;
mod terminal;
mod try_acquire;
mod worker;

use std::{
    fs::{self, File},
    io::{Read, Write},
    path::Path,
    process::{Command, Stdio},
    thread,
};

use serde_json::Value;

use crate::support::{Process, Server, eventually, paceline};

/// Builds a `paceline` command. `args` is a subcommand and its arguments, separated by spaces.
fn command(address: &str, args: &str) -> Command {
    let mut command = paceline();
    command
        .env("PACELINE_SERVER", address)
        .args(args.split(' '));
    command
}

/// Builds a `paceline run` command that has no server. `flags` are separated by spaces, so a limit has
/// tabs between its words.
fn run_command(flags: &str, program: &[&str]) -> Command {
    let mut command = paceline();
    let flags = flags.split(' ').filter(|word| !word.is_empty());
    command.arg("run").args(flags);
    command.arg("--").args(program);
    command
}

fn demo_server() -> Server {
    Server::start(&["--demo"])
}

#[derive(Debug)]
struct Finished {
    code: i32,
    stdout: String,
    stderr: String,
}

impl Finished {
    fn rows(&self) -> Vec<Value> {
        rows(&self.stdout)
    }

    #[track_caller]
    fn expect(self, code: i32, on_stderr: &str) -> Self {
        assert!(
            self.code == code && self.stderr.contains(on_stderr),
            "{}: {}",
            self.code,
            self.stderr
        );
        self
    }
}

fn run(command: &mut Command, stdin: impl Into<Vec<u8>>) -> Finished {
    let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
    let (mut input, bytes) = (process.child.stdin.take().unwrap(), stdin.into());
    let mut output = process.child.stdout.take().unwrap();
    thread::spawn(move || input.write_all(&bytes));
    let stdout = thread::spawn(move || {
        let mut text = String::new();
        output.read_to_string(&mut text).map(|_| text)
    });
    let code = process.wait().code().unwrap();
    Finished {
        code,
        stdout: stdout.join().unwrap().unwrap(),
        stderr: process.all_stderr(),
    }
}

/// Parses the output of `map` or `run`, sorted by index. Panics if a line is incomplete.
fn rows(text: &str) -> Vec<Value> {
    assert!(text.is_empty() || text.ends_with('\n'));
    let mut rows: Vec<Value> = text
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    rows.sort_by_key(|row| row["index"].as_u64().unwrap());
    rows
}

fn column(rows: &[Value], pointer: &str) -> Value {
    rows.iter()
        .map(|row| row.pointer(pointer).cloned().unwrap_or_default())
        .collect()
}

/// Returns `count` lines, each of which contains its own index.
fn numbers(count: usize) -> String {
    (0..count).map(|number| format!("{number}\n")).collect()
}

#[track_caller]
fn assert_each_number_once(output: &Path, count: usize) {
    let rows = rows(&fs::read_to_string(output).unwrap());
    assert_eq!(rows.len(), count);
    for (index, row) in rows.iter().enumerate() {
        assert!(
            row["index"] == index && row["value"] == *index.to_string(),
            "{row}"
        );
    }
}

/// A command that starts a grandchild that ignores SIGTERM, and writes its process id to `started`.
const IGNORES_SIGTERM: &[&str] = &[
    "sh",
    "-c",
    "trap '' TERM; sleep 600 & echo $! > started; wait",
];

fn wait_for_exit(pid: &str) {
    eventually("the grandchild to end", || {
        let state = Command::new("ps")
            .args(["-o", "stat=", "-p", pid.trim()])
            .output()
            .unwrap();
        matches!(state.stdout.trim_ascii(), [] | [b'Z', ..]).then_some(())
    });
}

fn wait_for_size(path: &Path, min_bytes: u64) {
    let size = || {
        File::open(path)
            .and_then(|file| file.metadata())
            .map(|file| file.len())
    };
    eventually("the file to grow", || {
        size().ok().filter(|size| *size >= min_bytes)
    });
}
