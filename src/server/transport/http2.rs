//! Serves one HTTP/2 connection.
//!
//! It uses h2 directly. tonic's server costs a fifth more for each call, and hyper's cannot resize
//! windows by the memory in use.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use h2::{
    Reason,
    server::{Builder, Connection},
};
use tokio_util::io::InspectReader;

use super::{
    inflow::{Inflow, SMALL_WINDOW_BYTES, WindowPool},
    pings::{PingTimes, Pings},
    protocol::{Io, RequestHandler},
    request_body::RequestBody,
    respond::respond,
    slots::ConnectionSlot,
    windows::{IN_FLIGHT_BYTES, Windows},
};
use crate::{bucket::MAX_DURATION, server::Options};

/// This is twice what other gRPC servers allow by default.
const MAX_HEADER_BYTES: u32 = 16 * 1024;
/// A stream's next message is produced once less than this is waiting for the socket. Bytes that are
/// on their way do not count, so this does not slow a distant client.
const SEND_BUFFER_BYTES: usize = 400 * 1024;
/// h2 charges small frames to this budget, and closes the connection when it runs out. Request
/// bodies keep no frames in h2, but the frames of calls that were refused unread stay charged.
const DATA_FRAME_BUDGET: usize = 512 << 20;
/// A connection starts this many calls before it lets the others on its thread run.
const MAX_CALLS_AT_ONCE: usize = 128;

/// The settings that all of a server's HTTP/2 connections share.
pub struct Http2 {
    builder: Builder,
    ping_times: PingTimes,
}

/// A future that serves requests until the connection ends.
pub struct Http2Connection<'a, T, H> {
    connection: Connection<T, Bytes>,
    handler: &'a H,
    slot: &'a ConnectionSlot,
    inflow: Arc<Inflow>,
    windows: Windows,
    pings: Pings,
}

#[derive(Debug, thiserror::Error)]
pub enum Http2Error {
    #[error(transparent)]
    Protocol(#[from] h2::Error),
    #[error("the client did not answer a ping within --ping-timeout")]
    PingTimeout,
}

impl Http2 {
    pub fn new(options: &Options) -> Self {
        let mut builder = Builder::new();
        builder
            .initial_connection_window_size(IN_FLIGHT_BYTES as u32)
            .initial_window_size(SMALL_WINDOW_BYTES as u32)
            .data_frame_budget(DATA_FRAME_BUDGET)
            .max_header_list_size(MAX_HEADER_BYTES)
            .max_send_buffer_size(SEND_BUFFER_BYTES)
            .max_concurrent_streams(options.max_streams)
            // A client may cancel many waiters at once, which must not be taken for a reset flood.
            .max_pending_accept_reset_streams(options.max_streams.max(1024) as usize)
            .max_local_error_reset_streams(None);
        Self {
            builder,
            ping_times: PingTimes {
                interval: options.ping_interval.min(MAX_DURATION),
                timeout: options.ping_timeout.min(MAX_DURATION),
            },
        }
    }

    pub async fn handshake<'a, T: Io, H>(
        &self,
        io: T,
        pool: Arc<WindowPool>,
        handler: &'a H,
        slot: &'a ConnectionSlot,
    ) -> Result<Http2Connection<'a, impl Io + use<T, H>, H>, Http2Error> {
        let inflow = Inflow::new(pool);
        let counter = inflow.clone();
        let io = InspectReader::new(io, move |bytes| counter.add_received(bytes.len()));
        let mut connection = self.builder.handshake(io).await?;
        let channel = connection.ping_pong().expect("only this takes the pings");
        Ok(Http2Connection {
            connection,
            handler,
            slot,
            windows: Windows::new(inflow.clone()),
            inflow,
            pings: Pings::new(self.ping_times, channel),
        })
    }
}

impl<T: Io, H> Http2Connection<'_, T, H> {
    /// Sends GOAWAY. The calls that are open or on their way are still served.
    pub fn start_shutdown(&mut self) {
        self.connection.graceful_shutdown();
    }

    /// Closes the connection at once, after naming the last call that it took if the socket has room.
    /// An idle client may read nothing until its next call, and this lets it repeat that call safely.
    pub fn abort(mut self) {
        self.connection.abrupt_shutdown(Reason::NO_ERROR);
        _ = (self.connection).poll_closed(&mut Context::from_waker(Waker::noop()));
    }
}

impl<T: Io, H: RequestHandler> Future for Http2Connection<'_, T, H> {
    type Output = Result<(), Http2Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        // Accepting a call also writes what is ready, so all calls are accepted before any is answered.
        let mut calls = Vec::new();
        loop {
            match this.connection.poll_accept(cx)? {
                Poll::Ready(Some((request, reply))) => {
                    let request = request.map(|body| RequestBody::new(body, this.inflow.clone()));
                    calls.push(Box::pin(respond(
                        this.handler.handle_grpc(request, this.slot),
                        reply,
                    )));
                    if calls.len() == MAX_CALLS_AT_ONCE {
                        start_all(&mut calls, &this.inflow);
                        cx.waker().wake_by_ref();
                        return Poll::Pending;
                    }
                }
                Poll::Ready(None) => return Poll::Ready(Ok(())),
                Poll::Pending if !calls.is_empty() => start_all(&mut calls, &this.inflow),
                Poll::Pending if this.windows.adjust(&mut this.connection, cx) => {}
                Poll::Pending if this.pings.is_lost(this.inflow.received(), cx) => {
                    return Poll::Ready(Err(Http2Error::PingTimeout));
                }
                Poll::Pending => return Poll::Pending,
            }
        }
    }
}

/// Most calls are answered when they are first polled, so only the others get a task. An earlier call
/// that is still reading its request may have been woken by the same bytes, and must not be overtaken,
/// so then all calls get one.
fn start_all(
    calls: &mut Vec<Pin<Box<impl Future<Output: Send> + Send + 'static>>>,
    inflow: &Inflow,
) {
    let must_queue = inflow.open_requests() > calls.len();
    for mut call in calls.drain(..) {
        if must_queue || is_pending(call.as_mut()) {
            tokio::spawn(call);
        }
    }
}

/// Polls a call once. A panic ends only that call, as it would in a task.
fn is_pending(call: Pin<&mut impl Future>) -> bool {
    let poll = || call.poll(&mut Context::from_waker(Waker::noop()));
    catch_unwind(AssertUnwindSafe(poll)).is_ok_and(|poll| poll.is_pending())
}
