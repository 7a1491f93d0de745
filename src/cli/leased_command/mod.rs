//! Runs the command of `paceline acquire KEY -- COMMAND` for as long as it holds a lease.
//!
//! The command shares this process's terminal and process group, so it can prompt its user and be
//! suspended like any other.

#[cfg_attr(windows, path = "signals_windows.rs")]
mod signals;

use std::{ffi::OsString, io, pin::pin, process::ExitStatus, time::Duration};

use futures_util::FutureExt;
use signals::Signals;
use tokio::{process::Command, time::timeout};

use super::{exit::Failure, stdio::eprint_line};
use crate::client::{Client, Lease};

/// The exit codes that shells use for a command that cannot be started.
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;
/// The exit waits no longer than this for a release, because the lease expires anyway.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// Waits for `acquire`, runs the command, and releases the lease however either of them ends.
pub async fn run(
    client: &Client,
    acquire: impl Future<Output = Result<Lease, Failure>>,
    program: &OsString,
    arguments: &[OsString],
) -> Result<(), Failure> {
    let mut signals = Signals::install().map_err(Failure::usage)?;
    let result = run_leased(client, acquire, (program, arguments), &mut signals).await;
    #[cfg(unix)]
    if let Err(failure) = &result {
        signals.exit_if_interrupted(failure.code).await;
    }
    result
}

async fn run_leased(
    client: &Client,
    acquire: impl Future<Output = Result<Lease, Failure>>,
    (program, arguments): (&OsString, &[OsString]),
    signals: &mut Signals,
) -> Result<(), Failure> {
    let acquired = tokio::select! {
        biased;
        code = signals.next_exit_code() => Err(Failure::silent(code)),
        acquired = acquire => acquired,
    };
    let lease = match acquired {
        Ok(lease) => lease,
        Err(failure) => {
            // The server may have granted the lease just as the call was cancelled or failed.
            _ = timeout(RELEASE_TIMEOUT, client.wait_for_releases()).await;
            return Err(failure);
        }
    };

    let status = supervise(Command::new(program).args(arguments), &lease, signals).await;
    let is_lost = lease.is_lost();
    if let Err(error) = lease.release().await
        && !is_lost
    {
        eprint_line(format_args!(
            "warning: the slots stay taken until the lease expires: {error}"
        ));
    }
    match status.map(exit_code) {
        Ok(0) => Ok(()),
        Ok(code) => Err(Failure::silent(code)),
        Err(error) => Err(Failure {
            code: if error.kind() == io::ErrorKind::NotFound {
                NOT_FOUND
            } else {
                CANNOT_RUN
            },
            message: format!(
                "cannot run {program:?} ({error}): name an executable file or a program on PATH, and pass each argument separately"
            ),
        }),
    }
}

/// A lost lease does not stop the command, because killing it halfway may do more harm than
/// exceeding the limit.
async fn supervise(
    command: &mut Command,
    lease: &Lease,
    signals: &mut Signals,
) -> io::Result<ExitStatus> {
    let mut child = command.spawn()?;
    let mut lost = pin!(lease.lost().fuse());
    loop {
        // The child is reaped only by `wait`, so until that returns its id cannot be reused.
        let process_id = child.id();
        tokio::select! {
            biased;
            () = &mut lost => eprint_line(
                "warning: the lease was lost, as it was revoked or could not be renewed: the command keeps running without its slots",
            ),
            status = child.wait() => return status,
            () = signals.forward_next(process_id) => {}
        }
    }
}

/// A command that a signal ended has the code 128 plus the signal's number, as in a shell.
fn exit_code(status: ExitStatus) -> u8 {
    #[cfg(unix)]
    if let Some(signal) = std::os::unix::process::ExitStatusExt::signal(&status) {
        return signals::exit_code(signal);
    }
    (status.code().and_then(|code| code.try_into().ok())).unwrap_or(u8::MAX)
}
