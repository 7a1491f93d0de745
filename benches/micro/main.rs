//! Measures the store and the scheduler without any transport. Run it with `cargo bench`.

// These modules are private to the crate, so the benchmark compiles its own copy of them.
#![allow(dead_code, unused_imports, missing_docs)]

#[path = "../../src/bucket/mod.rs"]
mod bucket;
#[path = "../../src/dispatch/mod.rs"]
mod dispatch;
#[path = "../../src/fault.rs"]
mod fault;
#[path = "../../src/limit/mod.rs"]
mod limit;
#[path = "../../src/limiter/mod.rs"]
mod limiter;
#[path = "../../src/proto.rs"]
mod proto;
#[path = "../../src/store/mod.rs"]
mod store;
#[path = "../../src/timers.rs"]
mod timers;
#[path = "../../src/wire/mod.rs"]
mod wire;
#[path = "../../src/work_counter.rs"]
mod work_counter;

mod memory_store;
mod scheduler;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    divan::main();
}
