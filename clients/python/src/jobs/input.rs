//! Carries a job's items from Python to its task.

use futures_util::{Stream, StreamExt, stream};
use paceline::client::Item;
use pyo3::prelude::*;
use tokio::sync::mpsc;

use crate::claims::extract_claim;

/// The channel needs no bound, because Python reads no further ahead than the job's window.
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

    /// The items are dropped if the job has ended, which its events report.
    pub fn send(&self, items: Vec<Item>) {
        _ = self.0.send(Some(items));
    }

    pub fn end(&self) {
        _ = self.0.send(None);
    }
}

pub fn with_claims(item: Item, claims: &[Bound<'_, PyAny>]) -> PyResult<Item> {
    (claims.iter()).try_fold(item, |item, claim| Ok(item.claim(extract_claim(claim)?)))
}
