//! Describes a key's state in a response.

use crate::{
    limit::Summary,
    proto,
    store::{Key, Reading},
    wire::duration,
};

/// An unlimited key has no reading.
pub fn bucket_state(key: Key, reading: Option<&Reading>) -> proto::BucketState {
    let key = key.into_string();
    let Some(reading) = reading else {
        return proto::BucketState {
            key,
            ..Default::default()
        };
    };
    let (state, refused) = (&reading.state, reading.refused());
    let paused_for = (state.is_paused()).then(|| duration::encode(state.pause_left()));
    let parts = state.parts(refused).map_or_else(Vec::new, |parts| {
        // Repeating the key in each part would make a response up to nine times as large.
        let part =
            |(summary, lacks)| describe(String::new(), summary, lacks, paused_for, Vec::new());
        parts.map(part).collect()
    });
    describe(
        key,
        state.summary(refused),
        reading.insufficient,
        paused_for,
        parts,
    )
}

fn describe(
    key: String,
    summary: Summary,
    exceeded: bool,
    paused_for: Option<prost_types::Duration>,
    parts: Vec<proto::BucketState>,
) -> proto::BucketState {
    proto::BucketState {
        key,
        remaining: Some(summary.remaining),
        limit: Some(proto::Limit {
            rate: summary.rate.map_or(0.0, |rate| rate.tokens),
            per: summary.rate.map(|rate| duration::encode(rate.per)),
            capacity: Some(summary.capacity),
        }),
        full_after: Some(duration::encode(summary.full_after)),
        exceeded,
        paused_for,
        limit_spec: summary.text.into(),
        parts,
    }
}
