//! Shares requests among leases, without letting one lease fail the others.

use std::time::Duration;

use crate::{
    Reason,
    client::{Error, batch_size::BatchSize},
    proto,
};

/// A request that has no answer in this time fails, so that it can be sent again.
pub const TIMEOUT: Duration = Duration::from_secs(5);

/// Splits leases into groups that each fit in a request.
pub fn group(leases: Vec<proto::Lease>) -> impl Iterator<Item = Vec<proto::Lease>> {
    let size_of = |lease: &proto::Lease| BatchSize::of(lease, lease.keys.len());
    let mut leases = leases.into_iter().peekable();
    std::iter::from_fn(move || {
        let first = leases.next()?;
        let (mut size, mut group) = (size_of(&first), vec![first]);
        while let Some(lease) = leases.next_if(|lease| size.try_add(size_of(lease))) {
            group.push(lease);
        }
        Some(group)
    })
}

/// Sends a group of leases, and reports the outcome. The server rejects a whole request for one
/// lease's key, so a rejected group is halved until that lease is alone. That takes fewer than two
/// requests for each lease.
pub async fn send_isolating<T, F: Future<Output = Result<T, Error>>>(
    group: Vec<proto::Lease>,
    send: impl Fn(Vec<proto::Lease>) -> F,
    mut report: impl FnMut(Vec<proto::Lease>, Result<T, Error>),
) {
    let mut groups = vec![group];
    while let Some(mut group) = groups.pop() {
        match send(group.clone()).await {
            Err(Error::Rejected {
                reason: Reason::InvalidRequest | Reason::NotPermitted | Reason::KeyDenied,
                ..
            }) if group.len() > 1 => {
                groups.push(group.split_off(group.len() / 2));
                groups.push(group);
            }
            outcome => report(group, outcome),
        }
    }
}
