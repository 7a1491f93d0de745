//! Sends the response to one HTTP/2 request.

use std::{
    convert::Infallible,
    future::poll_fn,
    pin::{Pin, pin},
    task::Poll,
};

use bytes::Bytes;
use h2::{Reason, SendStream, server::SendResponse};
use http::Response;
use http_body::Body as _;
use tokio_util::sync::CancellationToken;
use tonic::body::Body;

/// A response with this extension is reset if the token is cancelled while its client is not reading.
/// gRPC clients report that as UNAVAILABLE.
#[derive(Clone, Default)]
pub struct ResetWhenStalled(pub CancellationToken);

/// Waits for the response and sends it. If the client cancels the call or goes away, the response is
/// dropped, which ends the waiter, job or worker that it owns.
pub async fn respond(
    response: impl Future<Output = Result<Response<Body>, Infallible>>,
    mut reply: SendResponse<Bytes>,
) -> Result<(), h2::Error> {
    let mut response = pin!(response);
    let Ok(response) = poll_fn(|cx| {
        // This comes first, so that a call or a grant that arrives with the cancellation holds no slot.
        if let Poll::Ready(reset) = reply.poll_reset(cx) {
            return Poll::Ready(cancelled(reset));
        }
        response.as_mut().poll(cx).map(Ok)
    })
    .await?;
    let (body, stream, reset) = {
        let (mut head, body) = response.into_parts();
        let reset = head.extensions.remove();
        let head = Response::from_parts(head, ());
        let stream = reply.send_response(head, body.is_end_stream())?;
        (body, stream, reset)
    };
    if body.is_end_stream() {
        return Ok(());
    }
    send_body(body, stream, reset).await
}

async fn send_body(
    mut body: Body,
    mut stream: SendStream<Bytes>,
    reset: Option<ResetWhenStalled>,
) -> Result<(), h2::Error> {
    // h2 buffers whatever it is given, so all but the first chunk wait for the client to read. A
    // unary response is then queued whole, and leaves in one write.
    let mut must_wait = false;
    loop {
        let frame = poll_fn(|cx| match Pin::new(&mut body).poll_frame(cx) {
            Poll::Ready(frame) => Poll::Ready(Ok(frame)),
            Poll::Pending => stream.poll_reset(cx).map(cancelled),
        });
        let data = match frame.await? {
            None => return stream.send_data(Bytes::new(), true),
            Some(Err(_)) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                return Ok(());
            }
            Some(Ok(frame)) => match frame.into_data() {
                Ok(data) => data,
                Err(frame) => {
                    return stream.send_trailers(frame.into_trailers().unwrap_or_default());
                }
            },
        };
        if std::mem::replace(&mut must_wait, true) {
            stream.reserve_capacity(1);
            while stream.capacity() == 0 {
                let capacity = poll_fn(|cx| stream.poll_capacity(cx));
                let capacity = match &reset {
                    // This is boxed to keep every other call's future small.
                    Some(reset) => Box::pin(reset.0.run_until_cancelled(capacity)).await,
                    None => Some(capacity.await),
                };
                let Some(capacity) = capacity else {
                    stream.send_reset(Reason::REFUSED_STREAM);
                    return Ok(());
                };
                capacity.ok_or(Reason::CANCEL)??;
            }
        }
        stream.send_data(data, false)?;
    }
}

fn cancelled<T>(reset: Result<Reason, h2::Error>) -> Result<T, h2::Error> {
    Err(reset?.into())
}
