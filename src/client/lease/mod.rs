//! Leases on the slots of `concurrent` limits: the guard, and its renewal and release.

mod guard;
mod leases;
mod releases;
mod renewals;
mod requests;
mod schedule;

pub use guard::Lease;
pub(super) use leases::{Leases, PendingLease};
