//! Token bucket arithmetic. Nothing here reads a clock: callers pass in the time.

mod balance;
mod fraction;
mod limit;
mod packed;
mod saved;
#[cfg(test)]
mod tests;
mod time;

use balance::Balance;
pub use balance::Bucket;
pub use limit::{Limit, MAX_TOKENS};
pub use packed::PackedBalance;
pub use saved::Saved;
pub use time::{Time, nanos};

pub use crate::wire::{
    duration::MAX_DURATION,
    syntax::{Rate, parse_duration},
};
