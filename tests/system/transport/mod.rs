//! Tests of connections: their age, pings, flow control, compression and memory.

mod leaving;
#[cfg(target_os = "linux")]
mod memory;
mod order;
mod raw_client;
mod requests;
mod stalls;
mod windows;
