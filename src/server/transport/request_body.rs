//! The bytes of one HTTP/2 request.

use std::{
    collections::VecDeque,
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use h2::RecvStream;

use super::inflow::Inflow;

/// Unread bytes are kept in blocks of this size, which is that of a full frame.
const BLOCK_BYTES: usize = 16 * 1024;
/// Reading is reported to the connection in steps of this size, so small calls report nothing.
const REPORT_BYTES: usize = 32 * 1024;

/// The client cancelled the request, or its connection broke.
#[derive(Clone, Copy)]
pub struct Broken;

pub struct RequestBody {
    stream: RecvStream,
    inflow: Arc<Inflow>,
    /// The bytes that have been taken from h2 but not read. The stream's window bounds them.
    blocks: VecDeque<Vec<u8>>,
    unread: usize,
    unreported: usize,
    end: Option<Result<(), Broken>>,
}

impl RequestBody {
    pub(super) fn new(stream: RecvStream, inflow: Arc<Inflow>) -> Self {
        inflow.open_request();
        Self {
            stream,
            inflow,
            blocks: VecDeque::new(),
            unread: 0,
            unreported: 0,
            end: None,
        }
    }

    pub fn inflow(&self) -> &Arc<Inflow> {
        &self.inflow
    }

    /// Returns the next bytes, which are never empty, and lets the client send as many more.
    pub async fn read(&mut self) -> Result<Option<Bytes>, Broken> {
        let data = match self.blocks.pop_front() {
            Some(block) => {
                self.set_unread(self.unread - block.len());
                block.into()
            }
            None => match poll_fn(|cx| self.poll_frame(cx)).await? {
                Some(data) => data,
                None => return Ok(None),
            },
        };
        _ = self.stream.flow_control().release_capacity(data.len());
        self.unreported += data.len();
        if self.unreported >= REPORT_BYTES {
            let bytes = std::mem::take(&mut self.unreported);
            self.inflow.add_consumed(bytes);
        }
        Ok(Some(data))
    }

    /// Holds the client back until `wait` completes.
    ///
    /// What its window still lets it send is moved out of h2 meanwhile. That way it is counted, and
    /// tiny frames are merged. h2 spends hundreds of bytes on each, and closes a connection that has
    /// too many.
    pub async fn hold_back<T>(&mut self, wait: impl Future<Output = T>) -> T {
        let mut wait = pin!(wait);
        poll_fn(|cx| {
            let waited = wait.as_mut().poll(cx);
            while waited.is_pending()
                && let Poll::Ready(Ok(Some(data))) = self.poll_frame(cx)
            {
                self.keep(&data);
            }
            waited
        })
        .await
    }

    fn keep(&mut self, data: &[u8]) {
        let space = (self.blocks.back()).map_or(0, |last| BLOCK_BYTES - last.len());
        let (fitting, others) = data.split_at(space.min(data.len()));
        if let Some(last) = self.blocks.back_mut() {
            last.extend_from_slice(fitting);
        }
        for chunk in others.chunks(BLOCK_BYTES) {
            let mut block = Vec::with_capacity(BLOCK_BYTES);
            block.extend_from_slice(chunk);
            self.blocks.push_back(block);
        }
        self.set_unread(self.unread + data.len());
    }

    fn set_unread(&mut self, bytes: usize) {
        self.inflow.change_unread(self.unread, bytes);
        self.unread = bytes;
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Broken>> {
        loop {
            if let Some(end) = self.end {
                return Poll::Ready(end.map(|()| None));
            }
            match ready!(self.stream.poll_data(cx)) {
                Some(Ok(data)) if data.is_empty() => {}
                Some(Ok(data)) => return Poll::Ready(Ok(Some(data))),
                Some(Err(_)) => self.set_end(Err(Broken)),
                None => self.set_end(Ok(())),
            }
        }
    }

    fn set_end(&mut self, end: Result<(), Broken>) {
        if self.end.replace(end).is_none() {
            self.inflow.close_request();
        }
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        self.set_end(Err(Broken));
        if self.unread > 0 {
            // The response may outlive this, and the connection's window must not wait for it.
            _ = self.stream.flow_control().release_capacity(self.unread);
            self.set_unread(0);
        }
    }
}
