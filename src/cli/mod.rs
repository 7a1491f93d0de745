//! The command line, with a file or folder for each subcommand. This module is public only so that
//! the binary and the Python package can call it.

mod admin;
mod bench;
mod cells;
mod check;
mod completions;
mod connection_flags;
mod escape;
mod exit;
mod fields;
mod files;
mod input;
mod key_flags;
mod leased_command;
mod limit_flags;
mod logging;
mod map;
mod run;
mod runtime;
mod serve;
mod stdio;
mod stop_signals;
mod stored;
mod table;
mod template;
mod try_acquire;
mod worker;

use std::{env, ffi::OsString, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};
#[cfg(fuzzing)]
pub(crate) use map::fuzzing;
use runtime::{cores, run_async, run_on_threads};

#[derive(Parser)]
#[command(version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a command for each line, row or JSON value of a file, at a limited rate
    Run(Box<run::Args>),
    /// Run the server
    Serve(Box<serve::Args>),
    /// Validate a configuration file, and print its limits and clients
    Check(check::Args),
    /// Take tokens if they are available now, without waiting
    Try(try_acquire::TryArgs),
    /// Wait in line for tokens, and optionally run a command while holding them
    Acquire(try_acquire::AcquireArgs),
    /// Serve a handler by running a command for each task
    Worker(worker::Args),
    /// Run a handler on each line, row or JSON value of a file, and write each result as a line of JSON
    Map(Box<map::Args>),
    /// Store a job on the server, which runs it after this command has exited, and print its id
    Submit(Box<stored::submit::Args>),
    /// Write a stored job's results, each as a line of JSON
    Results(stored::results::Args),
    /// List the stored jobs, or show, stop, resume or delete one
    Jobs(stored::jobs::Args),
    #[command(flatten)]
    Admin(admin::Command),
    /// Load-test a server, check its responses, and print throughput and latency
    Bench(Box<bench::Args>),
    /// Print a shell completion script
    Completions(completions::Args),
}

/// Parses the process's arguments and runs the subcommand.
pub fn run() -> ExitCode {
    run_with(env::args_os().collect())
}

/// Runs the subcommand in these arguments, the first of which is the program's name.
pub fn run_with(arguments: Vec<OsString>) -> ExitCode {
    match Cli::parse_from(arguments).command {
        Command::Run(args) => run_on_threads(cores(), run::run(*args)),
        Command::Serve(args) => serve::run(*args),
        Command::Check(args) => check::run(args),
        Command::Try(args) => run_async(try_acquire::try_consume(args)),
        Command::Acquire(args) => run_async(try_acquire::acquire(args)),
        Command::Worker(args) => run_async(worker::run(args)),
        Command::Map(args) => run_async(map::run(*args)),
        Command::Submit(args) => run_async(stored::submit::run(*args)),
        Command::Results(args) => run_async(stored::results::run(args)),
        Command::Jobs(args) => run_async(stored::jobs::run(args)),
        Command::Admin(command) => run_async(admin::run(command)),
        Command::Bench(args) => run_async(bench::run(*args)),
        Command::Completions(args) => run_async(completions::run(args, Cli::command())),
    }
}
