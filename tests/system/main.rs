//! Tests of the real binary, on real sockets, in real time.
//!
//! A test that needs an outside program is ignored by `cargo test`; `scripts/test` runs it.

mod client;
mod commands;
mod examples;
mod layer;
mod operations;
mod proxies;
mod relay;
mod replicas;
mod service;
mod smoke;
mod stored_jobs;
mod support;
mod transport;
