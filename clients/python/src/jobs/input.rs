//! Carries a job's items from Python to its task.

use futures_util::{Stream, StreamExt, stream};
use paceline::client::{self, IntoPayload, Item, PayloadError};
use pyo3::prelude::*;
use tokio::sync::mpsc;

use super::messages::{self, Payload};
use crate::claims::extract_claim;

/// The channel needs no bound, because Python limits how far it reads ahead of the job.
pub struct Input(mpsc::UnboundedSender<Option<Vec<Item>>>);

impl Input {
    pub fn new() -> (Self, impl Stream<Item = Item> + Send) {
        let (sender, receiver) = mpsc::unbounded_channel();
        let batches = stream::unfold(receiver, async |mut receiver| {
            let batch: Vec<Item> = receiver.recv().await.flatten()?;
            Some((stream::iter(batch), receiver))
        });
        (Self(sender), batches.flatten())
    }

    /// Drops the items and returns false if the job has ended, which its events report.
    pub fn send(&self, items: Vec<Item>) -> bool {
        self.0.send(Some(items)).is_ok()
    }

    pub fn end(&self) {
        _ = self.0.send(None);
    }
}

/// An item's id, payload and claims, and why Python could not encode it, if so.
pub type ItemFields<'py> = (
    String,
    Option<Payload>,
    Vec<Bound<'py, PyAny>>,
    Option<String>,
);

/// Such an item fails as invalid, but keeps its place in the order and counts as an error.
struct Unencodable(String);

impl IntoPayload for Unencodable {
    fn into_payload(self) -> Result<client::Payload, PayloadError> {
        Err(self.0.into())
    }
}

pub fn extract_items(items: Vec<ItemFields<'_>>) -> PyResult<Vec<Item>> {
    let item = |(id, payload, claims, problem): ItemFields<'_>| {
        let item = match problem {
            Some(problem) => Item::new(Unencodable(problem)),
            None => Item::new(messages::to_client(payload)),
        };
        with_claims(item.id(id), &claims)
    };
    items.into_iter().map(item).collect()
}

pub fn with_claims(item: Item, claims: &[Bound<'_, PyAny>]) -> PyResult<Item> {
    (claims.iter()).try_fold(item, |item, claim| Ok(item.claim(extract_claim(claim)?)))
}
