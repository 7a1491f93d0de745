//! The `paceline.v1.StoredJobs` service. This authenticates its calls, and bounds their memory.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use http::HeaderMap;
use prost::Message;
use tokio::{runtime::Handle, sync::Semaphore};
use tonic::{Request, Response, Status};

use super::{
    framing::{self, EncodedResponse},
    generated::stored_jobs_server,
    read_budget::ReadBudget,
    read_call::ReadCall,
    requests::Credentials,
    service::Reply,
    store_calls::StoreCalls,
};
use crate::{
    fault::{Fault, Reason},
    proto::{self, ReadResultsResponse},
    server::{
        Options,
        access::Access,
        endpoints::{
            grpc_status::malformed,
            intake::{Intake, Messages},
            paging::page_size,
        },
        stored_jobs::{StoredJobs, Submission},
        transport::ResetWhenStalled,
    },
};

/// Decoding a large submit takes a thread and tens of megabytes, so few are decoded at once.
const MAX_DECODERS: usize = 2;
/// A submit up to this size takes less time to decode than to pass to another thread.
const MAX_INLINE_DECODE_BYTES: usize = 4096;
/// However low `--max-jobs` is, this many readers are allowed.
const MIN_READERS: usize = 1024;

#[derive(Clone)]
pub struct StoredJobsService(Arc<State>);

struct State {
    jobs: Option<Arc<StoredJobs>>,
    access: Arc<Access>,
    intake: Arc<Intake>,
    store_calls: StoreCalls,
    decoders: Semaphore,
    /// Decoding shares the blocking threads of the runtime that started the server.
    runtime: Handle,
    readers: Arc<Semaphore>,
    read_budget: Arc<ReadBudget>,
}

impl StoredJobsService {
    pub fn new(
        jobs: Option<Arc<StoredJobs>>,
        access: Arc<Access>,
        intake: Arc<Intake>,
        options: &Options,
    ) -> Self {
        let semaphore = |permits: usize| Semaphore::new(permits.min(Semaphore::MAX_PERMITS));
        Self(Arc::new(State {
            jobs,
            access,
            intake,
            store_calls: StoreCalls::new(),
            runtime: Handle::current(),
            decoders: semaphore(MAX_DECODERS),
            readers: semaphore(options.max_jobs.max(MIN_READERS)).into(),
            read_budget: ReadBudget::new(options.max_total_bytes / 4),
        }))
    }

    /// This has no generated stub, which would decode the message on the connection's thread.
    pub async fn submit_job(&self, headers: HeaderMap, mut messages: Messages) -> EncodedResponse {
        let (message, state) = (messages.only(&self.0.intake).await?, self.0.clone());
        let job = self.call(headers, async move |jobs, credentials| {
            let (bytes, _room) = (message.bytes, message.room);
            let submission = if bytes.len() <= MAX_INLINE_DECODE_BYTES {
                Submission::decode(bytes)
            } else {
                let _decoder = state.decoders.acquire().await;
                let decoded = state
                    .runtime
                    .spawn_blocking(|| Submission::decode(bytes))
                    .await;
                decoded.map_err(|_| Fault::shutting_down())?
            };
            let submission = submission.map_err(malformed)?;
            jobs.submit(&credentials.authenticate()?, &submission).await
        });
        let job = Some(job.await?);
        let response = proto::SubmitJobResponse { job };
        let mut encoded = framing::start(response.encoded_len());
        response.encode_raw(&mut encoded);
        Ok(encoded)
    }

    /// Runs a call in a task of its own, so that a change is completed even if the caller leaves.
    async fn call<T: Send + 'static, F: Future<Output = Result<T, Fault>> + Send>(
        &self,
        headers: HeaderMap,
        call: impl FnOnce(Arc<StoredJobs>, Credentials) -> F + Send + 'static,
    ) -> Result<T, Fault> {
        let state = self.0.clone();
        let jobs = state.jobs.clone().ok_or_else(|| {
            let message = "this server keeps no stored jobs: \
                           start it with --job-store FILE, or with --job-store redis";
            Fault::new(Reason::NoJobStore, message)
        })?;
        let task = tokio::spawn(async move {
            let _permit = state.store_calls.admit().await?;
            call(jobs, Credentials::new(state.access.clone(), headers)).await
        });
        task.await.map_err(|_| Fault::shutting_down())?
    }

    async fn unary<M: Send + 'static, T: Send + 'static, F>(
        &self,
        request: Request<M>,
        call: impl FnOnce(Arc<StoredJobs>, Credentials, M) -> F + Send + 'static,
    ) -> Reply<T>
    where
        F: Future<Output = Result<T, Fault>> + Send,
    {
        let (metadata, _, request) = request.into_parts();
        let call = |jobs, credentials| call(jobs, credentials, request);
        Ok(Response::new(
            self.call(metadata.into_headers(), call).await?,
        ))
    }
}

#[tonic::async_trait]
impl stored_jobs_server::StoredJobs for StoredJobsService {
    type ReadResultsStream = BoxStream<'static, Result<ReadResultsResponse, Status>>;

    async fn get_job(
        &self,
        request: Request<proto::GetJobRequest>,
    ) -> Reply<proto::GetJobResponse> {
        self.unary(request, |jobs, caller, request| async move {
            let job = Some(jobs.get(&caller.authenticate()?, &request.id).await?);
            Ok(proto::GetJobResponse { job })
        })
        .await
    }

    async fn list_stored_jobs(
        &self,
        request: Request<proto::ListStoredJobsRequest>,
    ) -> Reply<proto::ListStoredJobsResponse> {
        self.unary(request, |jobs, caller, request| async move {
            let (caller, size) = (caller.authenticate()?, page_size(request.page_size));
            let (jobs, next_page_token) = jobs.list(&caller, &request.page_token, size).await?;
            Ok(proto::ListStoredJobsResponse {
                jobs,
                next_page_token,
            })
        })
        .await
    }

    async fn read_results(
        &self,
        request: Request<proto::ReadResultsRequest>,
    ) -> Reply<Self::ReadResultsStream> {
        let (state, reset) = (self.0.clone(), ResetWhenStalled::default());
        let extension = reset.clone();
        let connection = request.extensions().get().copied().unwrap_or_default();
        let reply = self.unary(request, move |jobs, credentials, request| async move {
            let permit = state.readers.clone().try_acquire_owned().map_err(|_| {
                let message =
                    "too many calls are reading results: try again later, or raise --max-jobs";
                Fault::new(Reason::ServerFull, message)
            })?;
            let id = request.id.clone();
            let reader = jobs.read(&credentials.authenticate()?, request).await?;
            let budget = state.read_budget.clone();
            let call = ReadCall::new(reader, id, credentials, budget, connection, reset, permit);
            Ok(call.into_stream())
        });
        let mut response = reply.await?;
        response.extensions_mut().insert(extension);
        Ok(response)
    }

    async fn stop_job(
        &self,
        request: Request<proto::StopJobRequest>,
    ) -> Reply<proto::StopJobResponse> {
        self.unary(request, |jobs, caller, request| async move {
            let job = Some(jobs.stop(&caller.authenticate()?, &request.id).await?);
            Ok(proto::StopJobResponse { job })
        })
        .await
    }

    async fn resume_job(
        &self,
        request: Request<proto::ResumeJobRequest>,
    ) -> Reply<proto::ResumeJobResponse> {
        self.unary(request, |jobs, caller, request| async move {
            let caller = caller.authenticate()?;
            let job = Some(
                jobs.resume(&caller, &request.id, request.retry_failed)
                    .await?,
            );
            Ok(proto::ResumeJobResponse { job })
        })
        .await
    }

    async fn delete_job(
        &self,
        request: Request<proto::DeleteJobRequest>,
    ) -> Reply<proto::DeleteJobResponse> {
        self.unary(request, |jobs, caller, request| async move {
            jobs.delete(&caller.authenticate()?, &request.id).await?;
            Ok(proto::DeleteJobResponse {})
        })
        .await
    }
}
