//! Windows and concurrency limits behind the layer.

use std::{future::pending, time::Duration};

use axum::{
    Router,
    body::{Body, to_bytes},
    routing,
};
use futures_util::StreamExt;
use http::{Request, Response};
use paceline::client::{Claim, Client, OnFailure, RateLimitLayer};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tower::ServiceExt;

use crate::{
    client::{embedded, remaining},
    replicas::{Replica, with_timeout},
    support::{WAIT_TIMEOUT, until},
};

fn claim(limits: &str) -> Claim {
    Claim::new("k").limit_spec(limits.parse().unwrap())
}

fn layer(client: &Client, limits: &'static str) -> RateLimitLayer {
    RateLimitLayer::new(client, OnFailure::Refuse, move |_| claim(limits)).timeout(WAIT_TIMEOUT)
}

fn app() -> Router {
    Router::new()
        .route("/", routing::get(async || "served"))
        .route("/never", routing::get(pending::<()>))
}

async fn get(app: Router, path: &str) -> Response<Body> {
    let request = Request::get(path).body(Body::empty()).unwrap();
    with_timeout(app.oneshot(request)).await.unwrap()
}

async fn echo(body: Body) -> Body {
    body
}

async fn free_slots(client: &Client) -> u64 {
    client.wait_for_releases().await;
    remaining(client, claim("1 concurrent")).await
}

#[tokio::test]
async fn a_window_has_its_own_headers() {
    let (_server, client) = embedded().await;
    let app = app().layer(layer(&client, "100/second burst 100; 3/hour fixed"));
    let served = get(app, "/").await;
    assert_eq!(
        served.headers()["ratelimit-policy"],
        "\"default\";q=3;w=3600"
    );
    assert_eq!(served.headers()["ratelimit"], "\"default\";r=2;t=3600");
}

#[tokio::test]
async fn a_slot_is_held_until_the_head_is_returned_or_the_request_is_dropped() {
    let (_server, client) = embedded().await;
    let app = app().layer(layer(&client, "1 concurrent"));
    let unread = get(app.clone(), "/").await;
    assert!(unread.status() == 200 && free_slots(&client).await == 1);

    let running = tokio::spawn(get(app.clone(), "/never"));
    until("the slot", async || free_slots(&client).await == 0).await;
    let refused = get(app, "/").await;
    assert!(refused.status() == 429 && refused.headers()["retry-after"] == "1");
    let policy = r#""default";q=1;qu="concurrent-requests""#;
    assert_eq!(refused.headers()["ratelimit-policy"], policy);

    running.abort();
    running.await.unwrap_err();
    assert_eq!(free_slots(&client).await, 1);
}

#[tokio::test]
async fn hold_slots_releases_when_the_body_ends_or_fails() {
    let (_server, client) = embedded().await;
    for last in [None, Some(Err("broken"))] {
        let (chunks, receiver) = mpsc::channel(2);
        // The stream travels in the request, and the app returns it as the response's body.
        let request = Request::new(Body::from_stream(ReceiverStream::new(receiver)));
        let app = Router::new().route("/", routing::get(echo));
        let app = app.layer(layer(&client, "1 concurrent").hold_slots());
        let mut body = app
            .oneshot(request)
            .await
            .unwrap()
            .into_body()
            .into_data_stream();

        chunks.send(Ok("first")).await.unwrap();
        assert_eq!(body.next().await.unwrap().unwrap(), "first");
        assert_eq!(free_slots(&client).await, 0);
        if let Some(failure) = last {
            chunks.send(failure).await.unwrap();
        }
        drop(chunks);
        assert!(body.next().await.is_none_or(|chunk| chunk.is_err()));
        assert_eq!(free_slots(&client).await, 1);
    }
}

#[tokio::test]
async fn a_request_waits_for_a_slot_that_an_abandoned_body_frees() {
    let replica = Replica::start("memory", &[]).await;
    let client = &replica.client;
    let layer = layer(client, "1 concurrent");
    let unread = get(app().layer(layer.clone().hold_slots()), "/").await;
    assert_eq!(free_slots(client).await, 0);
    let patient = app().layer(layer.max_wait(Duration::from_secs(600)).hold_slots());
    let (served, ()) = tokio::join!(get(patient, "/"), async {
        replica.await_waiters(1).await;
        drop(unread);
    });
    assert_eq!(free_slots(client).await, 0);
    assert_eq!(to_bytes(served.into_body(), 100).await.unwrap(), "served");
    assert_eq!(free_slots(client).await, 1);
}
