//! The `paceline` command, for the wheel's console script.

use std::{
    ffi::OsString,
    io::{self, Write},
    panic,
    process::ExitCode,
};

use pyo3::prelude::*;

/// A Rust program whose main thread panics exits with this code.
const PANICKED: u8 = 101;

/// Runs the command with these arguments, the first of which is its name. Returns its exit code.
#[pyfunction]
pub fn run_command(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    let outcome = py.detach(|| panic::catch_unwind(|| paceline::cli::run_with(arguments)));
    _ = io::stdout().flush();
    // An `ExitCode` can be compared, but does not reveal its number.
    let number = |code| (0..=u8::MAX).find(|&number| ExitCode::from(number) == code);
    outcome.ok().and_then(number).unwrap_or(PANICKED)
}
