//! `paceline submit`, `results` and `jobs`.

mod jobs;
mod results;
mod submit;

use serde_json::Value;

use super::{Finished, command, run};
use crate::support::{Server, eventually};

/// Runs a subcommand. Its arguments are separated by spaces.
fn call(server: &Server, args: &str, stdin: impl Into<Vec<u8>>) -> Finished {
    run(&mut command(&server.address, args), stdin)
}

fn listed(server: &Server) -> Vec<Value> {
    let listing = call(server, "jobs --json", "").expect(0, "").stdout;
    let parse = |line| serde_json::from_str(line).unwrap();
    listing.lines().map(parse).collect()
}

/// Waits until the newest job has this text at a JSON pointer, and returns the job.
#[track_caller]
fn wait_for_job(server: &Server, pointer: &str, text: &str) -> Value {
    eventually(&format!("{pointer} to be {text}"), || {
        let newest = listed(server).into_iter().next()?;
        (newest.pointer(pointer)? == text).then_some(newest)
    })
}
