//! What the configuration assigns to a stored bucket.

use std::num::NonZeroU64;

use sha2::{Digest, Sha256};

use crate::limit::Limits;

/// Identifies a configured pattern by a hash of its text, which is the same in every configuration
/// and every process. The state file holds it, so the hash must not change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct PatternId(NonZeroU64);

impl PatternId {
    pub fn of(pattern: &str) -> Self {
        let digest = Sha256::digest(pattern);
        let bits = u64::from_le_bytes(std::array::from_fn(|at| digest[at]));
        Self(NonZeroU64::MIN | bits)
    }

    /// Zero stands for no pattern.
    pub fn from_bits(bits: u64) -> Option<Self> {
        NonZeroU64::new(bits).map(Self)
    }

    pub fn bits(self) -> u64 {
        self.0.get()
    }
}

/// The part of a stored bucket that a new configuration can change.
#[derive(Debug, Clone, PartialEq)]
pub struct Assignment {
    pub limits: Limits,
    /// The pattern that the bucket counts under, if the store needs to know it.
    pub pattern: Option<PatternId>,
}
