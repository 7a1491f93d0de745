//! What is stored in place of an item that cannot be sent, so that later items keep their indexes.

use crate::{
    client::{ItemError, ItemErrorKind},
    proto,
    wire::sizes::shortened_name,
};

/// This is not a limit, so the server fails an item that claims it, with a message that quotes it.
const MARKER: &str = "the client could not send this item";

/// Returns an item that fails as invalid. It leaves out the cause, whose text may differ when the
/// job is submitted again.
pub fn item(id: &str) -> proto::Item {
    proto::Item {
        payload: None,
        id: shortened_name(id).into(),
        claims: vec![proto::Claim {
            key: "invalid".into(),
            limit_spec: MARKER.into(),
            ..Default::default()
        }],
    }
}

/// Rewrites the server's error for a placeholder, which is about a claim that the user never made.
pub fn explain(error: &mut ItemError) {
    if error.kind == ItemErrorKind::Invalid && error.message.contains(MARKER) {
        error.message = format!(
            "{MARKER}, which was malformed or too large: correct it, and submit it in another job"
        );
    }
}
