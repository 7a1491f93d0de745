//! `paceline worker`, which serves a handler by running a program for each task.

mod arguments;
mod command_flags;
mod exit_status;
mod process;
mod retry_after;

use std::{sync::Arc, time::Duration};

pub use command_flags::{CANCEL_GRACE, CommandFlags, slots_parser};
pub use process::Program;
use tokio_util::sync::CancellationToken;

use super::{
    connection_flags::ConnectionFlags,
    exit::Failure,
    logging::{LogFormat, start_logging},
    stop_signals::StopSignals,
};
use crate::bucket::parse_duration;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  paceline worker shout -- tr a-z A-Z
  paceline worker fetch --slots 8 -- curl -fsS --url {}
  paceline worker add -- expr {1} + {2}
  paceline worker page --fields --permanent 22 -- curl -fsS --url {.url}

The command is run once for each task, with no shell. The payload is on its stdin. In an argument,
{} is the payload's text, and {1}, {2} are the fields of a JSON array or object. With --fields,
{.name} is a field by its name. Stdout is the value.

A non-zero exit fails the attempt. Exit code 75, with `retry-after: WAIT` or `retry-after-ms: N` near
the end of stderr, pauses the job and runs the item again.

Ctrl-C or SIGTERM finishes the running tasks first. A second one kills them.")]
pub struct Args {
    /// The handler name to register. Jobs select their workers by this name
    handler: String,
    /// How many commands run at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = slots_parser())]
    slots: u32,
    /// A label for logs and the status page [default: the program's name]
    #[arg(long)]
    name: Option<String>,
    /// How long to keep retrying an unreachable server [default: forever]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    reconnect_for: Option<Duration>,
    #[command(flatten)]
    command: CommandFlags,
    #[command(flatten)]
    connection: ConnectionFlags,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let program = Arc::new(args.command.program(false)?);
    let mut signals = StopSignals::install().map_err(Failure::usage)?;
    start_logging(LogFormat::Text);
    let client = args.connection.builder()?.connect_lazy()?;
    let worker = (args
        .command
        .worker(&client, &args.handler, &program, args.slots))
    .name(args.name.unwrap_or_else(|| program.name()))
    .reconnect_for(args.reconnect_for.unwrap_or(Duration::MAX));

    let draining = CancellationToken::new();
    let second_signal = async {
        signals.next().await;
        tracing::info!("finishing the running tasks; a second signal kills them");
        draining.cancel();
        signals.next().await
    };
    let outcome = tokio::select! {
        ended = worker.run_until(draining.cancelled()) => ended.map_err(Failure::from),
        code = second_signal => Err(Failure::silent(code)),
    };
    program.wait_for_runs().await;
    outcome
}
