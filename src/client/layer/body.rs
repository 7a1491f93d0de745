//! A response body that holds a lease.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use http_body::{Body, Frame, SizeHint};

use crate::client::Lease;

pin_project_lite::pin_project! {
    /// A response's body behind a [`HoldSlotsLayer`](crate::client::HoldSlotsLayer). It releases
    /// the request's slots when it ends, fails or is dropped.
    #[derive(Debug, Default)]
    pub struct HoldSlotsBody<B> {
        #[pin]
        inner: B,
        lease: Lease,
    }
}

impl<B> HoldSlotsBody<B> {
    pub(super) fn new(inner: B, lease: Lease) -> Self {
        Self { inner, lease }
    }
}

impl<B: Body> Body for HoldSlotsBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let mut this = self.project();
        let frame = ready!(this.inner.as_mut().poll_frame(context));
        let is_data = matches!(&frame, Some(Ok(frame)) if frame.is_data());
        if !is_data || this.inner.is_end_stream() {
            *this.lease = Lease::default();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}
