//! The async runtime of the client commands.

use std::{num::NonZeroUsize, process::ExitCode, thread};

use super::{exit::Failure, stdio::eprint_line};

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

/// Runs a command on this thread, and prints its error if it fails. Connections run on a separate
/// thread, so they stay alive while the command is blocked on writing its output.
pub fn run_async(command: impl Future<Output = Result<(), Failure>>) -> ExitCode {
    run_on_threads(1, command)
}

/// Works like [`run_async`], with this many threads for the command's tasks.
pub fn run_on_threads(
    threads: usize,
    command: impl Future<Output = Result<(), Failure>>,
) -> ExitCode {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .enable_all()
        .build()
        .map_err(|error| Failure::usage(format!("cannot start: {error}")));
    let outcome = runtime.and_then(|runtime| {
        let outcome = runtime.block_on(command);
        // A DNS lookup that hangs must not delay the exit.
        runtime.shutdown_background();
        outcome
    });
    let Err(Failure { code, message }) = outcome else {
        return ExitCode::SUCCESS;
    };
    if !message.is_empty() {
        eprint_line(format_args!("error: {message}"));
    }
    ExitCode::from(code)
}
