//! Shared rate limits over gRPC: take tokens, wait for them, or pace batch jobs by them.
//!
//! The [`client`] module, which includes the tower layer, and [`proto`] are always built. Two Cargo
//! features add the rest, and both are on by default:
//!
//! - `server` adds the `server` module, which runs a server inside your program.
//! - `cli` adds the `paceline` command, and implies `server`.

pub mod client;
pub mod proto;
mod wire;

#[cfg(feature = "server")]
mod bucket;
#[cfg(feature = "server")]
mod config;
#[cfg(feature = "server")]
mod dispatch;
#[cfg(feature = "server")]
mod engine;
#[cfg(feature = "server")]
mod fault;
#[cfg(feature = "server")]
mod limit;
#[cfg(feature = "server")]
mod limiter;
#[cfg(feature = "server")]
#[cfg_attr(
    not(feature = "cli"),
    expect(dead_code, reason = "only the CLI uses `Server::controls`")
)]
pub mod server;
#[cfg(feature = "server")]
mod store;
#[cfg(feature = "server")]
#[cfg_attr(
    not(feature = "cli"),
    expect(dead_code, reason = "only the CLI reads `Line::number`")
)]
mod text;
#[cfg(feature = "server")]
mod timers;
#[cfg(all(test, feature = "server"))]
mod work_counter;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(all(fuzzing, feature = "cli"))]
#[path = "../fuzz/targets/mod.rs"]
pub mod fuzzing;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod provider;

pub use wire::reason::Reason;
