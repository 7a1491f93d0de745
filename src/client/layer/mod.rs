//! Tower middleware that checks each request with the rate limiter.

mod admission;
mod body;
mod refusal;
mod service;
mod verdict;

pub use admission::{OnFailure, RateLimitLayer};
pub use body::HoldSlotsBody;
pub use service::{HoldSlots, HoldSlotsLayer, RateLimit};
pub use verdict::Verdict;
