//! Serves `/metrics` and `/status.json`, which need the admin scope.

use axum::{extract::State, response::IntoResponse, routing::get};
use http::{
    HeaderMap,
    header::{CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS},
};

use super::{
    metrics,
    response::ErrorResponse,
    state::{AppState, Route},
};
use crate::{server::endpoints::admin, wire::json};

pub(super) fn routes() -> [Route; 2] {
    [("/metrics", get(scrape)), ("/status.json", get(status))]
}

async fn scrape(
    State(state): State<AppState>,
    request_headers: HeaderMap,
) -> Result<impl IntoResponse, ErrorResponse> {
    state
        .access
        .authenticate(&request_headers)?
        .require_admin()?;
    let text = metrics::render(&state.engine, state.stored_jobs.as_deref()).await;
    Ok(uncached(metrics::CONTENT_TYPE, text))
}

async fn status(
    State(state): State<AppState>,
    request_headers: HeaderMap,
) -> Result<impl IntoResponse, ErrorResponse> {
    state
        .access
        .authenticate(&request_headers)?
        .require_admin()?;
    let status = admin::status(&state.engine, state.stored_jobs.as_deref()).await;
    Ok(uncached("application/json", json::encode(&status)))
}

/// The body contains text from users, so a browser must neither cache it nor treat it as HTML.
fn uncached(content_type: &'static str, body: String) -> impl IntoResponse {
    let headers = [
        (CONTENT_TYPE, content_type),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, body)
}
