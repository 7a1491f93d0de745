//! Everything that a client can call.
//!
//! `grpc_router.rs` sends each gRPC request to its service, and `http/` serves the HTTP listener.
//! The endpoints check their messages in `server/validate/`, and then call the engine.

mod admin;
pub mod bucket_state;
mod envoy;
mod grpc;
mod grpc_router;
mod grpc_status;
mod health;
mod http;
mod intake;
mod paging;
mod reflection;
mod stream_limit;
mod unary;

use std::{convert::Infallible, sync::Arc};

use hyper::{Request, Response, body::Incoming};
use tokio_util::task::TaskTracker;

pub use self::health::Health;
use self::{
    grpc::StoredJobsService,
    grpc_router::{GrpcRouter, Services},
    http::HttpRouter,
    intake::Intake,
    reflection::Reflection,
    stream_limit::StreamLimit,
};
use super::{
    Options,
    access::Access,
    stored_jobs::StoredJobs,
    transport::{ConnectionSlot, RequestBody, RequestHandler},
};
use crate::engine::Engine;

pub struct Endpoints {
    grpc: GrpcRouter,
    http: HttpRouter,
}

impl Endpoints {
    /// `streams` tracks the open MapJobs and Work streams. Health watches and reflection streams
    /// are counted separately, and together may number `options.max_connections`.
    pub async fn new(
        engine: &Arc<Engine>,
        access: &Arc<Access>,
        stored_jobs: Option<Arc<StoredJobs>>,
        streams: TaskTracker,
        options: &Options,
    ) -> Self {
        let limit = StreamLimit::new(options.max_connections);
        let intake = Intake::new(options.max_total_bytes, options.max_jobs);
        let health = Health::new(engine.clone(), limit.clone()).await;
        let reflection = Reflection::new(access.clone(), limit);
        let services = Services {
            admin: admin::service(engine.clone(), access.clone(), stored_jobs.clone()),
            stored_jobs: StoredJobsService::new(
                stored_jobs.clone(),
                access.clone(),
                intake.clone(),
                options,
            ),
            health,
            reflection,
        };
        Self {
            grpc: GrpcRouter::new(engine, access, intake.clone(), streams, services),
            http: HttpRouter::new(engine.clone(), access.clone(), intake, stored_jobs),
        }
    }

    pub fn health(&self) -> &Health {
        self.grpc.health()
    }
}

impl RequestHandler for Endpoints {
    fn handle_grpc(
        &self,
        request: Request<RequestBody>,
        slot: &ConnectionSlot,
    ) -> impl Future<Output = Result<Response<tonic::body::Body>, Infallible>> + Send + use<> {
        self.grpc.route(request, slot)
    }

    fn handle_http(
        &self,
        request: Request<Incoming>,
        slot: &ConnectionSlot,
    ) -> impl Future<Output = Result<Response<axum::body::Body>, Infallible>> + Send + use<> {
        self.http.route(request, slot)
    }
}
