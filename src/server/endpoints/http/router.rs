//! The routes of the HTTP listener.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Router,
    extract::{Request, State},
    routing::{future::RouteFuture, get},
};
use http::StatusCode;
use hyper::body::Incoming;
use tower::Service;

use super::{json_api, monitoring, page, response::ErrorResponse, state::AppState};
use crate::{
    engine::Engine,
    fault::Fault,
    server::{
        access::Access, endpoints::intake::Intake, stored_jobs::StoredJobs,
        transport::ConnectionSlot,
    },
};

pub struct HttpRouter {
    routes: Router,
    access: Arc<Access>,
}

impl HttpRouter {
    pub fn new(
        engine: Arc<Engine>,
        access: Arc<Access>,
        intake: Arc<Intake>,
        stored_jobs: Option<Arc<StoredJobs>>,
    ) -> Self {
        // Only these routes can reach the engine. The error for an unknown path lists them all,
        // which lets the access tests notice a new route.
        let served = (json_api::routes().into_iter())
            .chain(monitoring::routes())
            .chain([("/healthz", get(health))]);
        let (mut routes, mut message) = (
            Router::new(),
            "there is no such path: use one of /".to_owned(),
        );
        for (path, handlers) in served {
            routes = routes.route(path, handlers);
            message.extend([", ", path]);
        }
        let routes = routes
            .with_state(AppState {
                engine,
                access: access.clone(),
                intake,
                stored_jobs,
            })
            .merge(page::files())
            .fallback(async || {
                ErrorResponse::with_status(StatusCode::NOT_FOUND, Fault::invalid(message))
            })
            .method_not_allowed_fallback(async || {
                let fault = Fault::invalid("the method is wrong: use one from the Allow header");
                ErrorResponse::with_status(StatusCode::METHOD_NOT_ALLOWED, fault)
            });
        Self { routes, access }
    }

    pub fn route(
        &self,
        request: Request<Incoming>,
        slot: &ConnectionSlot,
    ) -> RouteFuture<Infallible> {
        match self.access.authenticate(request.headers()) {
            Ok(_) => slot.mark_authenticated(),
            Err(_) => slot.mark_used(),
        }
        self.routes.clone().call(request)
    }
}

async fn health(State(state): State<AppState>) -> (StatusCode, &'static str) {
    match state.engine.check_open() {
        Ok(()) if state.engine.store().is_up() => (StatusCode::OK, "ok\n"),
        Ok(()) if state.engine.store().can_decide() => (StatusCode::OK, "store down: allowing\n"),
        Ok(()) => (StatusCode::SERVICE_UNAVAILABLE, "store down\n"),
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
    }
}
