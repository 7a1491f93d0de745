//! Implements the generated `Paceline` trait, which has the RPCs that build.rs does not leave out.

use std::{convert::Infallible, sync::Arc};

use tonic::{Request, Response, Status, body::Body, codegen::BoxFuture};

use super::generated;
use crate::{
    engine::Engine,
    proto,
    server::{access::Access, endpoints::unary},
};

pub type Reply<T> = Result<Response<T>, Status>;
pub type ResponseFuture = BoxFuture<http::Response<Body>, Infallible>;

#[derive(Clone)]
pub struct PacelineService {
    engine: Arc<Engine>,
    access: Arc<Access>,
}

impl PacelineService {
    pub fn new(engine: Arc<Engine>, access: Arc<Access>) -> Self {
        Self { engine, access }
    }
}

#[tonic::async_trait]
impl generated::paceline_server::Paceline for PacelineService {
    async fn adjust(&self, request: Request<proto::AdjustRequest>) -> Reply<proto::AdjustResponse> {
        let (metadata, _, request) = request.into_parts();
        let permissions = self.access.authenticate(metadata.as_ref())?;
        let answer = unary::adjust(&self.engine, &permissions, request);
        Ok(Response::new(answer.await?))
    }

    async fn renew_leases(
        &self,
        request: Request<proto::RenewLeasesRequest>,
    ) -> Reply<proto::RenewLeasesResponse> {
        let (metadata, _, request) = request.into_parts();
        let permissions = self.access.authenticate(metadata.as_ref())?;
        let answer = unary::renew_leases(&self.engine, &permissions, request);
        Ok(Response::new(answer.await?))
    }

    async fn release_leases(
        &self,
        request: Request<proto::ReleaseLeasesRequest>,
    ) -> Reply<proto::ReleaseLeasesResponse> {
        let (metadata, _, request) = request.into_parts();
        let permissions = self.access.authenticate(metadata.as_ref())?;
        let answer = unary::release_leases(&self.engine, &permissions, request);
        Ok(Response::new(answer.await?))
    }

    async fn pause(&self, request: Request<proto::PauseRequest>) -> Reply<proto::PauseResponse> {
        let (metadata, _, request) = request.into_parts();
        let permissions = self.access.authenticate(metadata.as_ref())?;
        let answer = unary::pause(&self.engine, &permissions, request);
        Ok(Response::new(answer.await?))
    }
}
