//! A child process that ends with its test.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{Arc, Mutex},
    thread::{self, JoinHandle},
};

use super::eventually;

/// A child that is killed when this is dropped. Its stderr is kept, and shown if the test fails.
pub struct Process {
    pub child: Child,
    stderr: Arc<Mutex<String>>,
    reader: JoinHandle<()>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let spawned = command.stderr(Stdio::piped()).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let lines = BufReader::new(child.stderr.take().unwrap()).split(b'\n');
        let stderr = Arc::new(Mutex::new(String::new()));
        let kept = stderr.clone();
        let reader = thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                *kept.lock().unwrap() += &format!("{}\n", String::from_utf8_lossy(&line));
            }
        });
        Self {
            child,
            stderr,
            reader,
        }
    }

    /// Returns what the process has written to stderr so far.
    pub fn stderr(&self) -> String {
        self.stderr.lock().unwrap().clone()
    }

    /// Waits for stderr to close, and returns everything that was written to it.
    pub fn all_stderr(&self) -> String {
        eventually("stderr to close", || {
            self.reader.is_finished().then(|| self.stderr())
        })
    }

    /// Waits for a line of stderr that contains `text`.
    #[track_caller]
    pub fn await_line(&self, text: &str) -> String {
        eventually(text, || {
            let has_ended = self.reader.is_finished();
            let line = self
                .stderr()
                .lines()
                .find(|line| line.contains(text))
                .map(String::from);
            assert!(
                line.is_some() || !has_ended,
                "the process ended without printing {text:?}"
            );
            line
        })
    }

    /// Sends a signal by its name, such as `TERM`.
    pub fn signal(&self, name: &str) {
        signal(self.child.id(), name);
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process to exit", || self.child.try_wait().unwrap())
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Sends a signal by its name. For `STOP`, it also waits until the process has stopped.
pub fn signal(process_id: u32, name: &str) {
    let kill = format!("kill -{name} {process_id}");
    let status = Command::new("sh").args(["-c", &kill]).status();
    assert!(status.unwrap().success());
    // On Linux, the other threads keep running until the one that gets the signal is scheduled.
    if name == "STOP" && cfg!(target_os = "linux") {
        eventually("the process to stop", || {
            let status = fs::read_to_string(format!("/proc/{process_id}/status")).unwrap();
            status.contains("State:\tT").then_some(())
        });
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!(
                "--- stderr of process {}:\n{}",
                self.child.id(),
                self.stderr()
            );
        }
    }
}
