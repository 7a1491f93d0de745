//! The errors that callers get only with Redis.

use super::script_call::MAX_LEASES;
use crate::fault::{Fault, Quoted, Reason};

/// Returns true if Redis has failed, and false if the fault is its answer to the call.
pub fn is_store_failure(fault: &Fault) -> bool {
    *fault == unavailable() || *fault == out_of_memory()
}

pub fn unavailable() -> Fault {
    Fault::new(
        Reason::StoreUnavailable,
        "the server cannot reach its Redis: try again shortly; its log has the cause",
    )
}

pub fn out_of_memory() -> Fault {
    Fault::new(
        Reason::ServerFull,
        "Redis is out of memory: try again later, or raise its maxmemory",
    )
}

pub fn unreadable(key: &str) -> Fault {
    let message = format!(
        "this server cannot read what a newer one has stored for {}: upgrade it",
        Quoted(key)
    );
    Fault::new(Reason::StoreUnavailable, message)
}

pub fn too_many_leases(key: &str, max_leases: usize) -> Fault {
    let (max, fix) = match max_leases < MAX_LEASES {
        true => (max_leases, "raise --max-leases"),
        false => (MAX_LEASES, "use more keys, as Redis holds no more on one"),
    };
    let key = Quoted(key);
    let message = format!("{key} has {max} leases already: release some, or {fix}");
    Fault::new(Reason::ServerFull, message)
}
