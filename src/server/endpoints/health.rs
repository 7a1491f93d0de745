//! The standard gRPC health service.

use std::{
    future::{pending, ready},
    sync::Arc,
};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use http::Request;
use tonic::{Code, Response, Status, body::Body, server::NamedService, service::Routes};
use tonic_health::{
    ServingStatus,
    pb::{
        HealthCheckRequest, HealthCheckResponse, health_check_response,
        health_server::{self, HealthServer},
    },
    server::{HealthReporter, HealthService},
};
use tower::Service;

use super::{
    envoy::{EnvoyService, RateLimitServiceServer},
    grpc::{
        PacelineServer, PacelineService, ResponseFuture,
        generated::{admin_server, stored_jobs_server},
    },
    stream_limit::StreamLimit,
};
use crate::{engine::Engine, fault::Fault};

pub const PATH_PREFIX: &str = "/grpc.health.v1.Health/";
/// The services whose health is reported. The empty name means the server as a whole.
const SERVICE_NAMES: [&str; 5] = [
    "",
    PacelineServer::<PacelineService>::NAME,
    admin_server::SERVICE_NAME,
    stored_jobs_server::SERVICE_NAME,
    RateLimitServiceServer::<EnvoyService>::NAME,
];
/// This name reports whether the store is up, even on a server that fails open without it.
const STORE_NAME: &str = "store";

#[derive(Clone)]
pub struct Health {
    engine: Arc<Engine>,
    reporter: HealthReporter,
    routes: Routes,
    limit: StreamLimit,
}

impl Health {
    pub(super) async fn new(engine: Arc<Engine>, limit: StreamLimit) -> Self {
        let reporter = HealthReporter::new();
        let statuses = HealthService::from_health_reporter(reporter.clone());
        let service = HealthServer::new(ConformingService(statuses));
        let routes = Routes::new(service);
        let this = Self {
            engine,
            reporter,
            routes: routes.prepare(),
            limit,
        };
        this.update().await;
        this
    }

    pub(super) fn call(&self, request: Request<Body>) -> Result<ResponseFuture, Fault> {
        if request.uri().path().ends_with("/Watch") {
            self.limit.call_until(&self.routes, request, pending())
        } else {
            Ok(Box::pin(self.routes.clone().call(request)))
        }
    }

    /// Sets every reported status from the engine's current state.
    pub async fn update(&self) {
        let status = |is_serving| match is_serving {
            true => ServingStatus::Serving,
            false => ServingStatus::NotServing,
        };
        let (engine, reporter) = (&self.engine, &self.reporter);
        for name in SERVICE_NAMES {
            let is_serving = engine.check_open().is_ok() && engine.store().can_decide();
            reporter.set_service_status(name, status(is_serving)).await;
        }
        let store = status(engine.store().is_up());
        reporter.set_service_status(STORE_NAME, store).await;
    }

    /// Updates the statuses whenever the store goes up or down. It never returns.
    pub async fn track_store(self) {
        if let Some(mut changes) = self.engine.store().health() {
            changes.mark_changed();
            while changes.changed().await.is_ok() {
                self.update().await;
            }
        }
        pending().await
    }
}

/// Makes tonic's service follow the protocol for Watch: an unknown name is a status and not an error,
/// and a status is sent only when it changes.
struct ConformingService(HealthService);

#[tonic::async_trait]
impl health_server::Health for ConformingService {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: tonic::Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        self.0.check(request).await
    }

    async fn watch(
        &self,
        request: tonic::Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let updates = match self.0.watch(request).await {
            Ok(updates) => updates.into_inner(),
            Err(status) if status.code() == Code::NotFound => {
                let status = health_check_response::ServingStatus::ServiceUnknown.into();
                let unknown = stream::iter([Ok(HealthCheckResponse { status })]);
                return Ok(Response::new(unknown.chain(stream::pending()).boxed()));
            }
            Err(status) => return Err(status),
        };
        let mut last = None;
        let changes = updates.filter(move |update| match update {
            Ok(update) => ready(last.replace(update.status) != Some(update.status)),
            Err(_) => ready(true),
        });
        Ok(Response::new(changes.boxed()))
    }
}
