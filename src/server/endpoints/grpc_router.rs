//! Sends each gRPC request to its service. The caller is authenticated before its message is read.

use std::{convert::Infallible, future::ready, sync::Arc};

use futures_util::future::FutureExt;
use http::{HeaderMap, Request, Response, StatusCode, header::CONTENT_TYPE, request::Parts};
use tokio_util::task::TaskTracker;
use tonic::{Status, body::Body, service::Routes};
use tower::Service;

use super::{
    admin::AdminService,
    envoy::{EnvoyService, RateLimitServiceServer},
    grpc::{
        Call, DecisionService, JobStream, PacelineServer, PacelineService, ResponseFuture,
        StoredJobsServer, StoredJobsService, StreamServer, WorkerStream, finish,
        generated::admin_server::AdminServer,
    },
    grpc_status,
    health::{self, Health},
    intake::{self, Intake, Messages},
    reflection::Reflection,
};
use crate::{
    engine::Engine,
    fault::Fault,
    server::{
        access::{Access, Identity},
        transport::{ConnectionSlot, RequestBody},
    },
    wire::sizes::{MAX_MESSAGE_BYTES, MAX_STREAM_MESSAGE_BYTES},
};

/// A health or reflection request holds only one name.
const MAX_NAME_REQUEST_BYTES: usize = 4096;

type Routed = Result<Response<Body>, Infallible>;

pub struct GrpcRouter {
    access: Arc<Access>,
    intake: Arc<Intake>,
    decisions: Arc<DecisionService>,
    unary: PacelineServer<PacelineService>,
    streams: StreamServer,
    envoy: RateLimitServiceServer<EnvoyService>,
    stored_jobs: StoredJobsService,
    admin: Routes,
    health: Health,
    reflection: Reflection,
}

/// The services that need more than the engine.
pub struct Services {
    pub stored_jobs: StoredJobsService,
    pub admin: AdminServer<AdminService>,
    pub health: Health,
    pub reflection: Reflection,
}

impl GrpcRouter {
    pub fn new(
        engine: &Arc<Engine>,
        access: &Arc<Access>,
        intake: Arc<Intake>,
        streams: TaskTracker,
        services: Services,
    ) -> Self {
        Self {
            access: access.clone(),
            decisions: Arc::new(DecisionService::new(
                engine.clone(),
                access.clone(),
                intake.clone(),
            )),
            unary: PacelineServer::new(PacelineService::new(engine.clone(), access.clone())),
            streams: StreamServer::new(engine.clone(), access.clone(), intake.clone(), streams),
            intake,
            envoy: RateLimitServiceServer::new(EnvoyService::new(engine.clone(), access.clone())),
            stored_jobs: services.stored_jobs,
            admin: Routes::new(services.admin).prepare(),
            health: services.health,
            reflection: services.reflection,
        }
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    pub fn route(
        &self,
        request: Request<RequestBody>,
        slot: &ConnectionSlot,
    ) -> impl Future<Output = Routed> + use<> {
        let refuse = |status: Status| answer(status.into_http());
        let response = self.dispatch(request, slot).unwrap_or_else(refuse);
        response.map(map_decode_error)
    }

    /// These services are always ready, so this calls them without `poll_ready`.
    fn dispatch(
        &self,
        request: Request<RequestBody>,
        slot: &ConnectionSlot,
    ) -> Result<ResponseFuture, Status> {
        if !is_grpc(request.headers()) {
            return Ok(answer(unsupported_media_type()));
        }
        let (mut head, body) = request.into_parts();
        let path = head.uri.path();
        if path.starts_with(health::PATH_PREFIX) {
            slot.mark_used();
            let messages = Messages::new(&mut head.headers, body, MAX_NAME_REQUEST_BYTES)?;
            let body = intake::unary_body(messages, self.intake.clone());
            return Ok(self.health.call(Request::from_parts(head, body))?);
        }
        let permissions = self.access.authenticate(&head.headers)?;
        slot.mark_authenticated();
        Ok(match path.strip_prefix("/paceline.v1.Paceline/") {
            Some("TryConsume") => {
                let identity = permissions.into_identity();
                let (service, mut call) = self.decision(head.headers, identity, body)?;
                Box::pin(async move { Ok(finish(service.try_consume(&mut call).await)) })
            }
            Some("Acquire") => {
                let identity = permissions.into_identity();
                let (service, mut call) = self.decision(head.headers, identity, body)?;
                Box::pin(async move { Ok(finish(service.acquire(&mut call).await)) })
            }
            Some("BatchTryConsume") => {
                let identity = permissions.into_identity();
                let (service, mut call) = self.decision(head.headers, identity, body)?;
                Box::pin(async move { Ok(finish(service.batch(&mut call).await)) })
            }
            Some("MapJobs") => {
                let messages = Messages::new(&mut head.headers, body, MAX_STREAM_MESSAGE_BYTES)?;
                answer(self.streams.serve::<JobStream>(head.headers, messages)?)
            }
            Some("Work") => {
                let messages = Messages::new(&mut head.headers, body, MAX_STREAM_MESSAGE_BYTES)?;
                answer(self.streams.serve::<WorkerStream>(head.headers, messages)?)
            }
            Some(_) => self.unary.clone().call(self.unary_request(head, body)?),
            None if path.starts_with("/envoy.") => {
                self.envoy.clone().call(self.unary_request(head, body)?)
            }
            None if path == "/paceline.v1.StoredJobs/SubmitJob" => {
                let (service, mut headers) = (self.stored_jobs.clone(), head.headers);
                let messages = Messages::new(&mut headers, body, MAX_STREAM_MESSAGE_BYTES)?;
                Box::pin(async move { Ok(finish(service.submit_job(headers, messages).await)) })
            }
            None if path.starts_with("/paceline.v1.StoredJobs/") => {
                head.extensions.insert(slot.id());
                StoredJobsServer::new(self.stored_jobs.clone())
                    .call(self.unary_request(head, body)?)
            }
            None if path.starts_with("/paceline.v1.Admin/") => {
                permissions.require_admin()?;
                Box::pin(self.admin.clone().call(self.unary_request(head, body)?))
            }
            None => {
                let messages = Messages::new(&mut head.headers, body, MAX_NAME_REQUEST_BYTES)?;
                let body = intake::stream_body(messages, self.intake.clone());
                self.reflection.call(Request::from_parts(head, body))?
            }
        })
    }

    #[inline(always)]
    fn decision(
        &self,
        mut headers: HeaderMap,
        identity: Identity,
        body: RequestBody,
    ) -> Result<(Arc<DecisionService>, Call), Status> {
        let call = Call {
            messages: Messages::new(&mut headers, body, MAX_MESSAGE_BYTES)?,
            headers,
            identity,
        };
        Ok((self.decisions.clone(), call))
    }

    fn unary_request(&self, mut head: Parts, body: RequestBody) -> Result<Request<Body>, Status> {
        let messages = Messages::new(&mut head.headers, body, MAX_MESSAGE_BYTES)?;
        let body = intake::unary_body(messages, self.intake.clone());
        Ok(Request::from_parts(head, body))
    }
}

fn answer(response: Response<Body>) -> ResponseFuture {
    Box::pin(ready(Ok(response)))
}

/// The content type may name an encoding or have parameters, as in `application/grpc+proto`.
fn is_grpc(headers: &HeaderMap) -> bool {
    const GRPC: &[u8] = b"application/grpc";
    let content_type = headers.get(CONTENT_TYPE);
    content_type
        .and_then(|value| value.as_bytes().split_at_checked(GRPC.len()))
        .is_some_and(|(start, rest)| {
            start.eq_ignore_ascii_case(GRPC) && matches!(rest, [] | [b'+' | b';', ..])
        })
}

/// A gRPC error has the HTTP status 200, which a plain HTTP client, such as a balancer's health
/// check, would take for success.
fn unsupported_media_type() -> Response<Body> {
    let message = "this port serves only gRPC: send the content type application/grpc, or use the port of --http-listen";
    let mut response = Status::from(Fault::invalid(message)).into_http();
    *response.status_mut() = StatusCode::UNSUPPORTED_MEDIA_TYPE;
    response
}

/// tonic rejects a request that it cannot decode before the service sees it. This replaces tonic's
/// status with an `INVALID_REQUEST` fault.
fn map_decode_error(routed: Routed) -> Routed {
    let Ok(response) = routed;
    let fault = response
        .extensions()
        .get()
        .and_then(grpc_status::decode_fault);
    Ok(fault.map_or(response, |fault| Status::from(fault).into_http()))
}
