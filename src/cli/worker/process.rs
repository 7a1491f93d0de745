//! Runs the command for one task, in its own process group. Only a bounded amount of its output is
//! kept in memory.

use std::{
    future::pending,
    io,
    path::{Path, PathBuf},
    process::Stdio,
    sync::Arc,
    time::Duration,
};

use futures_util::FutureExt;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    process::{Child, Command},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    arguments::{AS_TYPED, Arguments},
    exit_status,
};
use crate::{
    cli::exit::Failure,
    client::{Payload, Task, TaskError},
    wire::sizes::MAX_PAYLOAD_BYTES,
};

/// This many bytes from the end of stderr become the error's message.
const STDERR_TAIL_BYTES: usize = 2048;
/// How long to wait for stderr to close after a command fails. A background process that the
/// command started, such as ssh's shared connection, can keep stderr open forever.
const STDERR_CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Program {
    /// The program as it was typed.
    path: PathBuf,
    file: PathBuf,
    arguments: Arguments,
    /// The exit codes that are never retried.
    permanent: Vec<u8>,
    runs: TaskTracker,
    terminating: CancellationToken,
}

impl Program {
    /// Checks that the program is executable, so that a typo fails at startup instead of failing
    /// every item of a job.
    pub fn find(path: &Path, arguments: Arguments, permanent: Vec<u8>) -> Result<Self, Failure> {
        let Some(file) = executable(path) else {
            return Err(Failure::usage(format!(
                "cannot run {path:?}: name an executable file or a program on PATH, and pass each argument separately"
            )));
        };
        Ok(Self {
            path: path.into(),
            file,
            arguments,
            permanent,
            runs: TaskTracker::new(),
            terminating: CancellationToken::new(),
        })
    }

    pub fn name(&self) -> String {
        self.path
            .file_name()
            .unwrap_or_default()
            .display()
            .to_string()
    }

    /// Stops every run as a cancellation of its task would, and starts no more.
    pub fn terminate_runs(&self) {
        self.terminating.cancel();
    }

    /// Waits until every run has ended or been killed.
    pub async fn wait_for_runs(&self) {
        self.runs.close();
        self.runs.wait().await;
    }

    /// Runs the command for one task. Cancelling the task sends SIGTERM to the command's process
    /// group, and dropping the future sends SIGKILL.
    pub async fn run(self: Arc<Self>, payload: Payload, task: Task) -> Result<Payload, TaskError> {
        let _running = self.runs.token();
        if self.terminating.is_cancelled() {
            return Err(TaskError::new("Cancelled", "the worker is stopping"));
        }
        let input = match payload {
            Payload::Empty => Vec::new(),
            Payload::Text(text) => text.into_bytes(),
            Payload::Bytes(bytes) => bytes,
        };
        let mut child = self.spawn(&input, &task)?;
        let mut group = ProcessGroup(child.id());
        let (Some(mut stdin), Some(stdout), Some(mut stderr)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            unreachable!("all three are piped");
        };
        let write_stdin = async move {
            // A command need not read its input.
            _ = stdin.write_all(&input).await;
        };
        let forward_cancel = async {
            self.terminating.run_until_cancelled(task.cancelled()).await;
            group.stop(Stop::Terminate);
        };
        let mut tail = Vec::with_capacity(4 * STDERR_TAIL_BYTES);
        let background = async {
            tokio::join!(
                write_stdin,
                forward_cancel,
                keep_tail(&mut stderr, &mut tail)
            );
            pending().await
        };
        let finish = async {
            // The child is reaped only after stdout closes, so that its process group id cannot be
            // reused while this task is still waiting and may signal it.
            let stdout = read_stdout(stdout).await?;
            Ok::<_, TaskError>((child.wait().await?, stdout))
        };
        let (status, stdout) = tokio::select! {
            finished = finish => finished?,
            never = background => never,
        };
        if !task.is_cancelled() && !self.terminating.is_cancelled() {
            group.0 = None;
        }
        if !status.success() {
            _ = tokio::time::timeout(STDERR_CLOSE_TIMEOUT, keep_tail(&mut stderr, &mut tail)).await;
        }
        // Stderr is drained instead of closed, because a background process that still writes to
        // it would be killed by SIGPIPE.
        if !matches!(stderr.read(&mut [0]).now_or_never(), Some(Ok(0))) {
            tokio::spawn(async move { tokio::io::copy(&mut stderr, &mut tokio::io::sink()).await });
        }
        exit_status::to_outcome(status, stdout, &tail, &self.permanent)
    }

    fn spawn(&self, input: &[u8], task: &Task) -> Result<Child, TaskError> {
        let bad_payload = |reason: String| TaskError::new("BadPayload", reason).permanent();
        let mut command = Command::new(&self.file);
        command
            .args(self.arguments.fill(input).map_err(bad_payload)?)
            .env("PACELINE_ITEM_ID", task.item_id().replace('\0', "\u{FFFD}"))
            .env("PACELINE_ATTEMPT", task.attempt().to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true);
        #[cfg(unix)]
        command.arg0(&self.path).process_group(0);
        command.spawn().map_err(|error| match error.kind() {
            io::ErrorKind::ArgumentListTooLong => bad_payload(format!(
                "the item is too long for an argument: read it from stdin, {AS_TYPED}"
            )),
            _ => TaskError::new("CannotRun", format!("cannot run {:?}: {error}", self.path)),
        })
    }
}

async fn read_stdout(stdout: impl AsyncRead + Unpin) -> Result<Vec<u8>, TaskError> {
    let (mut value, max_with_newline) = (Vec::new(), MAX_PAYLOAD_BYTES + 1);
    stdout
        .take(max_with_newline as u64 + 1)
        .read_to_end(&mut value)
        .await?;
    if value.len() > max_with_newline {
        let message = format!(
            "the command wrote over {MAX_PAYLOAD_BYTES} bytes: write to a file, and print its name"
        );
        return Err(TaskError::new("BadValue", message).permanent());
    }
    Ok(value)
}

async fn keep_tail(mut stderr: impl AsyncRead + Unpin, tail: &mut Vec<u8>) {
    while let Ok(1..) = stderr.read_buf(tail).await {
        tail.drain(..tail.len().saturating_sub(STDERR_TAIL_BYTES));
    }
}

/// Kills a process group when dropped. It holds the leader's process id, or `None` once disarmed.
struct ProcessGroup(Option<u32>);

enum Stop {
    Terminate,
    Kill,
}

impl ProcessGroup {
    #[cfg(unix)]
    fn stop(&self, how: Stop) {
        use rustix::process::{Pid, Signal, kill_process_group};
        let signal = match how {
            Stop::Terminate => Signal::TERM,
            Stop::Kill => Signal::KILL,
        };
        if let Some(leader) = self.0.and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            _ = kill_process_group(leader, signal);
        }
    }

    /// This platform has no process groups. Dropping the `Child` kills only the command itself.
    #[cfg(not(unix))]
    fn stop(&self, _: Stop) {}
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        self.stop(Stop::Kill);
    }
}

/// Returns the file that `program` names. Searching PATH for each task would slow short commands.
#[cfg(unix)]
fn executable(program: &Path) -> Option<PathBuf> {
    use std::{env, os::unix::fs::PermissionsExt};
    let is_executable = |path: &PathBuf| {
        (path.metadata()).is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    if program.components().count() > 1 {
        return Some(program.into()).filter(is_executable);
    }
    let Some(folders) = env::var_os("PATH") else {
        return Some(program.into());
    };
    (env::split_paths(&folders).map(|folder| folder.join(program))).find(is_executable)
}

/// Other platforms have their own rules for finding a program, so it is left to them.
#[cfg(not(unix))]
fn executable(program: &Path) -> Option<PathBuf> {
    Some(program.into())
}
