//! Runs a Node example as a child process.

use std::{
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{Command, Stdio},
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
};

use serde_json::Value;

use crate::support::{Process, WAIT_TIMEOUT};

/// A running example. Its stdout is read only as fast as the test asks for lines.
pub struct Program {
    pub process: Process,
    lines: Receiver<String>,
}

impl Program {
    /// Starts an example in the examples' folder, pointed at `server`.
    pub fn run(server: &str, example: &str, args: &[&str]) -> Self {
        let mut command = Command::new("node");
        command
            .arg(format!("{example}.js"))
            .args(args)
            .current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/node"))
            .env("PACELINE_SERVER", server)
            .env_remove("PACELINE_TOKEN");
        let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let stdout = BufReader::new(process.child.stdout.take().unwrap());
        let (sender, lines) = mpsc::sync_channel(0);
        thread::spawn(move || {
            (stdout.lines().map_while(Result::ok)).try_for_each(|line| sender.send(line))
        });
        Self { process, lines }
    }

    /// Writes to stdin and leaves it open. The text must fit in the pipe, or this may block.
    pub fn write(&mut self, text: &str) {
        let stdin = self.process.child.stdin.as_mut().unwrap();
        stdin.write_all(text.as_bytes()).unwrap();
    }

    /// Writes the rest of the input in the background, and closes it.
    pub fn end_input(&mut self, text: impl Into<String>) {
        let (mut stdin, text) = (self.process.child.stdin.take().unwrap(), text.into());
        thread::spawn(move || stdin.write_all(text.as_bytes()));
    }

    /// Returns the next line of stdout, or `None` at its end.
    pub fn line(&self) -> Option<String> {
        match self.lines.recv_timeout(WAIT_TIMEOUT) {
            Err(RecvTimeoutError::Timeout) => panic!("timed out waiting for a line of output"),
            line => line.ok(),
        }
    }

    /// Waits for the program to exit with this code, and returns the lines not yet read.
    #[track_caller]
    pub fn finish(mut self, code: i32) -> Vec<String> {
        let lines = std::iter::from_fn(|| self.line()).collect();
        assert_eq!(self.process.wait().code(), Some(code));
        lines
    }
}

/// Parses a map's results and sorts them by index. Asserts that each index appears once.
#[track_caller]
pub fn in_order(lines: &[String]) -> Vec<Value> {
    let parse = |line: &String| serde_json::from_str::<Value>(line).unwrap();
    let mut results: Vec<_> = lines.iter().map(parse).collect();
    results.sort_by_key(|result| result["index"].as_u64());
    for (index, result) in results.iter().enumerate() {
        assert_eq!(result["index"], index);
    }
    results
}
