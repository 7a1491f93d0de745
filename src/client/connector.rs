//! Opens TCP connections that send a call's headers and its message in one write.
//!
//! hyper passes a message on only once its stream is open, by which time h2 is flushing the headers.
//! Two writes cost both sides a system call, and often wake the server twice.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use http::Uri;
use hyper_util::{client::legacy::connect::HttpConnector, rt::TokioIo};
use tokio::{
    io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf},
    net::TcpStream,
};
use tower::{BoxError, ServiceExt};

pub async fn connect(uri: Uri, timeout: Duration) -> Result<TokioIo<DelayedFlush>, BoxError> {
    let mut connector = HttpConnector::new();
    // tonic adds TLS on top, for an `https` address.
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(timeout));
    Ok(TokioIo::new(DelayedFlush {
        socket: BufWriter::new(connector.oneshot(uri).await?.into_inner()),
        has_yielded: false,
    }))
}

/// A buffered socket whose flush first lets the tasks that are ready run, and add their frames.
pub struct DelayedFlush {
    socket: BufWriter<TcpStream>,
    /// A flush yields only once, so that steady writes cannot delay it for ever.
    has_yielded: bool,
}

impl AsyncRead for DelayedFlush {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for DelayedFlush {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.has_yielded && !self.socket.buffer().is_empty() {
            self.has_yielded = true;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let flushed = ready!(Pin::new(&mut self.socket).poll_flush(cx));
        self.has_yielded = false;
        Poll::Ready(flushed)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
