//! The tower layer, on real axum and tonic servers.

mod example;
mod grpc;
mod http;
mod slots;

use crate::support::http::{Reply, request};

/// Sends a GET request from another thread, because the app may be running on this one.
async fn get(address: &str, path: &str, api_key: &str) -> Reply {
    let (address, target) = (address.to_owned(), format!("GET {path}"));
    let header = format!("x-api-key: {api_key}");
    let reply = tokio::task::spawn_blocking(move || request(&address, &target, &[&header], ""));
    reply.await.unwrap()
}
