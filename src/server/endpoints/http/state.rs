//! The axum state that the HTTP handlers share.

use std::sync::Arc;

use axum::routing::MethodRouter;

use crate::{
    engine::Engine,
    server::{access::Access, endpoints::intake::Intake, stored_jobs::StoredJobs},
};

#[derive(Clone)]
pub struct AppState {
    pub engine: Arc<Engine>,
    pub access: Arc<Access>,
    pub intake: Arc<Intake>,
    pub stored_jobs: Option<Arc<StoredJobs>>,
}

/// A path, and the handlers for its methods.
pub type Route = (&'static str, MethodRouter<AppState>);
