//! The flags that `worker` and `run` share, which say how to run the command.

use std::{ffi::OsString, sync::Arc, time::Duration};

use clap::builder::RangedI64ValueParser;

use super::{arguments::Arguments, process::Program};
use crate::{
    bucket::parse_duration,
    cli::{
        exit::Failure,
        stdio::eprint_line,
        template::{Syntax, Template},
    },
    client::{Client, Worker},
    wire::sizes::MAX_SLOTS,
};

/// The time between SIGTERM and SIGKILL for a cancelled command. It is shorter than the 5 s for
/// which the server keeps a cancelled task's slot occupied.
pub const CANCEL_GRACE: Duration = Duration::from_secs(2);
/// A running command needs three pipes, and one handle that reports its exit.
const FILES_PER_SLOT: u64 = 4;
/// File descriptors reserved for the connection, the runtime, and a command that is starting.
const RESERVED_FILES: u64 = 64;

#[derive(clap::Args)]
#[command(next_help_heading = "Command")]
pub struct CommandFlags {
    /// Exit codes that are never retried, such as 22,64
    #[arg(long, value_name = "CODES", value_delimiter = ',', value_parser = parse_exit_code)]
    permanent: Vec<u8>,
    /// Replace {.name} in arguments with that field of a JSON item. `run` does so for --csv and --json
    #[arg(long)]
    fields: bool,
    /// Pass the arguments as typed, without replacing {}, {1} or {.name}
    #[arg(long, conflicts_with = "fields")]
    no_placeholders: bool,
    /// Have the server reassign this worker's tasks if it hears nothing from the worker for this long
    #[arg(long, value_name = "D", value_parser = parse_heartbeat_timeout)]
    heartbeat_timeout: Option<Duration>,
    /// The program and its arguments
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

impl CommandFlags {
    /// `has_fields` says that the items are known to be JSON, which implies `--fields`.
    pub fn program(&self, has_fields: bool) -> Result<Program, Failure> {
        let expands = !self.no_placeholders;
        let syntax = Syntax {
            whole: expands,
            positions: expands,
            names: expands && (self.fields || has_fields),
        };
        let arguments = Arguments::parse(&self.command[1..], syntax);
        Program::find(self.command[0].as_ref(), arguments, self.permanent.clone())
    }

    /// Returns an argument with a `{.name}` that no flag says how to treat.
    pub fn unexpanded_field(&self) -> Option<&str> {
        let mut arguments = self.command.iter().filter_map(|argument| argument.to_str());
        let found = arguments.find(|argument| Template::has_named_field(argument));
        found.filter(|_| !self.fields && !self.no_placeholders)
    }

    /// Returns a worker that serves `handler` by running `program`.
    pub fn worker(
        &self,
        client: &Client,
        handler: &str,
        program: &Arc<Program>,
        slots: u32,
    ) -> Worker {
        let program = program.clone();
        let worker = Worker::new(client)
            .slots(slots_that_fit(slots))
            .cancel_grace(CANCEL_GRACE)
            .handler(handler, move |payload, task| {
                program.clone().run(payload, task)
            });
        match self.heartbeat_timeout {
            Some(timeout) => worker.heartbeat_timeout(timeout),
            None => worker,
        }
    }
}

pub fn slots_parser() -> RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(1..=i64::from(MAX_SLOTS))
}

fn parse_exit_code(text: &str) -> Result<u8, &'static str> {
    let code = text.trim().parse().ok().filter(|&code| code > 0);
    code.ok_or("give exit codes from 1 to 255, with commas between them")
}

fn parse_heartbeat_timeout(text: &str) -> Result<Duration, String> {
    match parse_duration(text).map_err(|error| error.to_string())? {
        Duration::ZERO => Err("it is zero: lengthen it, or omit the flag for none".into()),
        timeout => Ok(timeout),
    }
}

/// Raises the open-file limit for `slots` commands, and returns how many slots fit in it. A slot
/// without enough file descriptors would fail every item sent to it.
fn slots_that_fit(slots: u32) -> u32 {
    let needed = u64::from(slots) * FILES_PER_SLOT + RESERVED_FILES;
    let limit = rlimit::increase_nofile_limit(needed).unwrap_or(needed);
    let usable =
        (limit.saturating_sub(RESERVED_FILES) / FILES_PER_SLOT).clamp(1, slots.into()) as u32;
    if usable < slots {
        eprint_line(format_args!(
            "warning: using {usable} of {slots} slots, as only {limit} files may be open: raise `ulimit -n` to {needed}"
        ));
    }
    usable
}
