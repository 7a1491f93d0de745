//! Private jobs and workers, which meet only those with the same `pairing_token`.

use std::fmt;

use sha2::{Digest, Sha256};

/// What operators see in place of a private job's or worker's handlers. An older server ignores the
/// token, and there only the handler's name keeps a pair apart from others.
pub const PRIVATE_HANDLER: &str = "(private)";

/// The digest of a pairing token. The token itself is not kept, and no caller can present a digest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pairing([u8; 32]);

impl Pairing {
    /// Servers compare each other's digests, so changing this is a change of the relay's format.
    pub fn of(token: &[u8]) -> Self {
        let hasher = Sha256::new_with_prefix("paceline pairing token\0");
        Self(hasher.chain_update(token).finalize().into())
    }

    /// Reads a digest from another server. Returns `None` if it is malformed.
    pub(super) fn from_digest(digest: &[u8]) -> Option<Self> {
        digest.try_into().ok().map(Self)
    }

    pub(super) fn digest(self) -> Vec<u8> {
        self.0.into()
    }
}

impl fmt::Debug for Pairing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pairing").finish_non_exhaustive()
    }
}

/// What a job and a worker must agree on. The same name with another pairing, or with none, is
/// another handler.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct HandlerKey {
    pub pairing: Option<Pairing>,
    pub name: String,
}

impl HandlerKey {
    pub fn new(pairing: Option<Pairing>, name: &str) -> Self {
        let name = name.into();
        Self { pairing, name }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_is_the_one_that_the_relay_format_defines() {
        let digest = Pairing::of(b"sixteen bytes: a").digest().into_iter();
        assert_eq!(
            String::from_iter(digest.map(|byte| format!("{byte:02x}"))),
            "5d8b2acf546abe7bf57310084a49da371863f86182ac6157c5485765ecea2d98"
        );
    }
}
