//! Groups a stored job's input into the batches that are submitted.

use std::{
    future::poll_fn,
    mem,
    pin::pin,
    task::{Context, Poll},
};

use futures_util::{StreamExt, stream::BoxStream};

use super::placeholder;
use crate::{
    client::{Item, streaming_call::BATCH_BYTES},
    proto,
};

/// Each item counts this much beyond its own size, so that a batch of empty items is bounded too.
const ITEM_OVERHEAD_BYTES: usize = 16;

/// Reads the input at most one batch ahead.
pub struct Batches<'a, E> {
    input: BoxStream<'a, Result<Item, E>>,
    /// How the input ended, once it has.
    ending: Option<Result<(), E>>,
    read: u64,
    items: Vec<proto::Item>,
    bytes: usize,
}

impl<'a, E> Batches<'a, E> {
    pub fn new(input: BoxStream<'a, Result<Item, E>>) -> Self {
        Self {
            input,
            ending: None,
            read: 0,
            items: Vec::new(),
            bytes: 0,
        }
    }

    /// Returns the items that are ready, as soon as there is one, or `None` at the end of the
    /// input. The input's error comes after every item that preceded it.
    pub async fn next(&mut self) -> Result<Option<Vec<proto::Item>>, E> {
        poll_fn(|cx| {
            self.fill(cx);
            if !self.items.is_empty() {
                self.bytes = 0;
                return Poll::Ready(Ok(Some(mem::take(&mut self.items))));
            }
            let ending = self.ending.take();
            ending.map_or(Poll::Pending, |end| Poll::Ready(end.map(|()| None)))
        })
        .await
    }

    /// Awaits `call`, and meanwhile prepares the next batch.
    pub async fn fill_during<T>(&mut self, call: impl Future<Output = T>) -> T {
        let mut call = pin!(call);
        poll_fn(|cx| {
            let outcome = call.as_mut().poll(cx);
            if outcome.is_pending() {
                self.fill(cx);
            }
            outcome
        })
        .await
    }

    fn fill(&mut self, cx: &mut Context<'_>) {
        while self.ending.is_none()
            && self.bytes < BATCH_BYTES
            && let Poll::Ready(next) = self.input.poll_next_unpin(cx)
        {
            match next {
                Some(Ok(item)) => self.push(item),
                Some(Err(error)) => self.ending = Some(Err(error)),
                None => self.ending = Some(Ok(())),
            }
        }
    }

    fn push(&mut self, mut item: Item) {
        self.bytes += item.check_size() + ITEM_OVERHEAD_BYTES;
        self.items.push(match item.invalid {
            None => item.message,
            Some(cause) => {
                tracing::warn!(index = self.read, cause, "an item will fail as invalid");
                placeholder::item(&item.message.id)
            }
        });
        self.read += 1;
    }
}
