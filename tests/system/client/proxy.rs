//! A gRPC proxy in front of an embedded server. It counts calls, and can fail or stall them.

use std::{collections::HashMap, convert::Infallible, future::pending, sync::Arc};

use http::{Request, Response};
use hyper::{body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use paceline::{client::Client, server::Server};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tonic::{Status, body::Body, transport::Channel};
use tower::ServiceExt;

use super::embedded;
use crate::support::until;

#[derive(Clone)]
pub enum Fault {
    /// The server never sees the call.
    Reject(Status),
    /// The server handles the call, and the caller gets UNAVAILABLE.
    LoseAnswer,
    /// The server handles the call, and the caller gets no answer.
    Stall,
}

#[derive(Default)]
struct Method {
    calls: usize,
    fault: Option<Fault>,
}

type Methods = Arc<Mutex<HashMap<String, Method>>>;

pub struct Proxy {
    /// A client whose calls go through the proxy.
    pub client: Client,
    /// A client whose calls go straight to the server.
    pub direct: Client,
    pub server: Server,
    methods: Methods,
}

impl Proxy {
    pub async fn start() -> Self {
        let (server, direct) = embedded().await;
        Self::in_front_of(server, direct).await
    }

    pub async fn in_front_of(server: Server, direct: Client) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let methods = Methods::default();
        let (channel, shared) = (server.channel(), methods.clone());
        tokio::spawn(async move {
            let socket = listener.accept().await.unwrap().0;
            socket.set_nodelay(true).unwrap();
            let service = service_fn(|request| forward(request, channel.clone(), shared.clone()));
            let http2 = http2::Builder::new(TokioExecutor::new());
            _ = http2.serve_connection(TokioIo::new(socket), service).await;
        });
        Self {
            client: Client::connect(address).await.unwrap(),
            direct,
            server,
            methods,
        }
    }

    pub fn set_fault(&self, method: &str, fault: impl Into<Option<Fault>>) {
        self.methods.lock().entry(method.into()).or_default().fault = fault.into();
    }

    pub fn calls(&self, method: &str) -> usize {
        self.methods.lock().get(method).map_or(0, |it| it.calls)
    }

    pub async fn await_calls(&self, method: &str, count: usize) {
        until(method, async || self.calls(method) >= count).await;
    }
}

async fn forward(
    request: Request<Incoming>,
    server: Channel,
    methods: Methods,
) -> Result<Response<Body>, Infallible> {
    let name = request.uri().path().rsplit('/').next().unwrap().to_owned();
    let fault = {
        let mut methods = methods.lock();
        let method = methods.entry(name).or_default();
        method.calls += 1;
        method.fault.clone()
    };
    if let Some(Fault::Reject(status)) = fault {
        return Ok(status.into_http());
    }
    match (server.oneshot(request.map(Body::new)).await, fault) {
        (Ok(response), None) => Ok(response),
        (_, Some(Fault::Stall)) => pending().await,
        _ => Ok(Status::unavailable("the upstream reset the stream").into_http()),
    }
}
