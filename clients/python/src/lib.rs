//! `paceline._native`, the Python package's binding to the Rust client and server.
//!
//! Two rules keep the host process safe:
//!
//! - Futures never call Python, and never own a Python object. They run without the GIL, possibly
//!   on a thread that outlives the interpreter.
//! - A forked child never touches its parent's tokio objects. Whatever a Python object keeps of
//!   them is inside a [`ProcessLocal`](process_local::ProcessLocal).
//!
//! To add an operation:
//!
//! 1. Write a method that copies its arguments into Rust values, and returns an
//!    [`Operation`](operation::Operation) made from a future. `Connection::call` does so for one
//!    call to the server, and `Connection::session` gives the Rust client for longer work.
//! 2. Let the future return any value that converts to Python, or an error from [`errors`]. The
//!    conversion happens later, on the Python thread that takes the result.
//! 3. Declare the method in `_native.pyi`. Python then blocks with `operation.wait()`, or awaits
//!    `_bridge.run(operation)`. Ctrl-C and cancellation drop the future, or its untaken result.
//!
//! Work that continues between operations, such as a job or a worker, is started with
//! [`Runtime::spawn`](runtime::Runtime::spawn), which keeps the background thread running it.

mod claims;
mod command;
mod completions;
mod connection;
mod errors;
mod held_leases;
mod jobs;
mod lease;
mod operation;
mod outcome;
mod process_local;
mod provider;
mod runtime;
mod session;
mod spin;
mod verdict;

#[cfg(panic = "abort")]
compile_error!("a panic must reach Python as an exception: build with panic = \"unwind\"");

// The module relies on the GIL to keep its locks free during a fork.
#[pyo3::pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use crate::{
        claims::EncodedClaim, command::run_command, completions::Completions,
        connection::Connection, held_leases::release_all, lease::Lease, operation::Operation,
        outcome::Outcome,
    };

    #[pymodule_export]
    use crate::{
        jobs::{LocalJob, RemoteJob, ResultReader, StoredJob, Submission, Worker},
        provider::Signals,
        verdict::Verdict,
    };

    #[cfg(debug_assertions)]
    #[pymodule_export]
    use crate::operation::panic;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
