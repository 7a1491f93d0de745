//! The `paceline.v1.Admin` service.

use std::sync::Arc;

use futures_util::future::{OptionFuture, join, join_all};
use prost::Message;
use tonic::{Request, Response};

use super::{
    bucket_state::bucket_state,
    grpc::{Reply, generated::admin_server},
    paging::{DEFAULT_PAGE_SIZE, page_size},
};
use crate::{
    dispatch::WorkerLoad,
    engine::Engine,
    fault::{Fault, Reason},
    limit::KeyState,
    limiter::{Counts, Rule},
    proto::{self, LimitKind},
    server::{
        access::Access,
        stored_jobs::{Monitor, StoredJobs},
        validate,
    },
    store::{Key, Reading},
    wire::duration,
};

/// The status lists up to this many keys in each group: most refused, most waiters, most granted.
const BUSIEST_KEYS: usize = 15;
/// A page of jobs or workers ends once it is this large, as one worker can have 1 MiB of handlers.
const PAGE_BYTES: usize = 512 * 1024;

pub struct AdminService {
    engine: Arc<Engine>,
    access: Arc<Access>,
    stored_jobs: Option<Arc<StoredJobs>>,
}

pub fn service(
    engine: Arc<Engine>,
    access: Arc<Access>,
    stored_jobs: Option<Arc<StoredJobs>>,
) -> admin_server::AdminServer<AdminService> {
    admin_server::AdminServer::new(AdminService {
        engine,
        access,
        stored_jobs,
    })
}

pub async fn status(engine: &Engine, stored_jobs: Option<&StoredJobs>) -> proto::GetStatusResponse {
    let busiest = engine.overview().busiest(BUSIEST_KEYS).into_iter();
    let busiest = busiest.map(|(key, recent)| busy_bucket(engine, key, recent));
    let monitor = stored_jobs.map(StoredJobs::monitor);
    let stored = OptionFuture::from(monitor.as_ref().map(Monitor::status));
    let (busiest, stored) = join(join_all(busiest), stored).await;
    let (job_store, listed) = stored.unzip();
    let totals = engine.overview().totals();
    let buckets = engine.store().bucket_count();
    proto::GetStatusResponse {
        busiest,
        server: Some(proto::ServerInfo {
            id: engine.id(),
            version: env!("CARGO_PKG_VERSION").into(),
            uptime: Some(duration::encode(engine.uptime())),
            store: if buckets.is_some() { "memory" } else { "redis" }.into(),
            store_up: Some(engine.store().is_up()),
            peers: engine.overview().peers() as u32,
            buckets: buckets.map(|count| count as u64),
            leases: engine.store().lease_count().map(|count| count as u64),
            waiters: totals.waiters as u32,
            jobs: totals.jobs as u32,
            workers: totals.workers as u32,
        }),
        history: (engine.limiter().activity().history().into_iter())
            .map(counts)
            .collect(),
        jobs: jobs(engine, stored_jobs, 0, DEFAULT_PAGE_SIZE).0,
        workers: workers(engine, 0, DEFAULT_PAGE_SIZE).0,
        job_store,
        stored_jobs: listed.unwrap_or_default(),
    }
}

async fn busy_bucket(engine: &Engine, key: Key, recent: Counts) -> proto::BusyBucket {
    let kind = match engine.limiter().policy().rule(&key, None) {
        Ok(Rule::Shadow(_)) => LimitKind::Shadow,
        Ok(Rule::Unlimited) => LimitKind::Unlimited,
        Ok(_) => LimitKind::Enforced,
        Err(fault) if fault.reason == Reason::KeyDenied => LimitKind::Denied,
        Err(_) => LimitKind::Inline,
    };
    let bucket = match kind {
        // An earlier limit may have left a bucket in the store, but it no longer applies.
        LimitKind::Unlimited | LimitKind::Denied => None,
        // The status must still be served while the store is down, so it omits the balances.
        _ if !engine.store().is_up() => None,
        _ => engine.limiter().peek(&key).await.unwrap_or(None),
    };
    proto::BusyBucket {
        waiters: engine.overview().queue_length(&key) as u32,
        bucket: Some(state(key, bucket)),
        recent: Some(counts(recent)),
        limit_kind: kind.into(),
    }
}

#[tonic::async_trait]
impl admin_server::Admin for AdminService {
    async fn get_status(
        &self,
        _: Request<proto::GetStatusRequest>,
    ) -> Reply<proto::GetStatusResponse> {
        let status = status(&self.engine, self.stored_jobs.as_deref()).await;
        Ok(Response::new(status))
    }

    async fn list_buckets(
        &self,
        request: Request<proto::ListBucketsRequest>,
    ) -> Reply<proto::ListBucketsResponse> {
        let request = request.into_inner();
        let size = page_size(request.page_size);
        let page = self
            .engine
            .store()
            .list_buckets(request.prefix, request.page_token, size)
            .await?;
        Ok(Response::new(proto::ListBucketsResponse {
            buckets: (page.buckets.into_iter())
                .map(|(key, bucket)| state(Key::new(key), Some(bucket)))
                .collect(),
            next_page_token: page.next_token,
        }))
    }

    async fn list_jobs(
        &self,
        request: Request<proto::ListJobsRequest>,
    ) -> Reply<proto::ListJobsResponse> {
        let request = request.into_inner();
        let after = parse_page_token(&request.page_token)?;
        let size = page_size(request.page_size);
        let (jobs, next_page_token) = jobs(&self.engine, self.stored_jobs.as_deref(), after, size);
        Ok(Response::new(proto::ListJobsResponse {
            jobs,
            next_page_token,
        }))
    }

    async fn list_workers(
        &self,
        request: Request<proto::ListWorkersRequest>,
    ) -> Reply<proto::ListWorkersResponse> {
        let request = request.into_inner();
        let after = parse_page_token(&request.page_token)?;
        let (workers, next_page_token) = workers(&self.engine, after, page_size(request.page_size));
        Ok(Response::new(proto::ListWorkersResponse {
            workers,
            next_page_token,
        }))
    }

    async fn reset_bucket(
        &self,
        request: Request<proto::ResetBucketRequest>,
    ) -> Reply<proto::ResetBucketResponse> {
        let key = validate::key(request.into_inner().key)?;
        let before = (self.engine.limiter().peek(&key).await?).filter(|bucket| !bucket.is_unused());
        if before.is_some() {
            self.engine.limiter().reset(&key).await?;
            tracing::info!(?key, "an operator reset a bucket");
        }
        Ok(Response::new(proto::ResetBucketResponse {
            revoked_slots: (before.as_ref().and_then(KeyState::leases))
                .map_or(0, |(slots, _)| slots),
            before: before.map(|bucket| state(key, Some(bucket))),
        }))
    }

    async fn cancel_job(
        &self,
        request: Request<proto::CancelJobRequest>,
    ) -> Reply<proto::CancelJobResponse> {
        let (metadata, _, proto::CancelJobRequest { job_id: job }) = request.into_parts();
        let caller = self.access.authenticate(metadata.as_ref())?;
        let stopped = match &self.stored_jobs {
            Some(jobs) if validate::job_id(&job).is_ok() => Some(jobs.stop(&caller, &job).await),
            _ => None,
        };
        // A MapJobs call can be cancelled while the job store is down, or a stored job has its id.
        if let Err(not_running) = self.engine.cancel_job(&job) {
            let stopped =
                stopped.filter(|it| !matches!(it, Err(fault) if fault.reason == Reason::NoSuchJob));
            stopped.ok_or(not_running)??;
        }
        tracing::info!(job, "an operator cancelled a job");
        Ok(Response::new(proto::CancelJobResponse {}))
    }
}

fn jobs(
    engine: &Engine,
    stored_jobs: Option<&StoredJobs>,
    after: u64,
    size: usize,
) -> (Vec<proto::JobInfo>, String) {
    let mut listed = engine.overview().list_jobs(after, size + 1);
    if let Some(monitor) = stored_jobs.map(StoredJobs::monitor) {
        for (id, entry) in &mut listed {
            monitor.complete(*id, entry);
        }
    }
    page(listed.into_iter(), size)
}

fn workers(engine: &Engine, after: u64, size: usize) -> (Vec<proto::WorkerInfo>, String) {
    let info = |load: WorkerLoad| proto::WorkerInfo {
        id: load.registration.id.clone(),
        name: load.registration.name.clone(),
        handlers: load.registration.shown_handlers(),
        slots: load.registration.slots as u32,
        busy: load.busy as u32,
        draining: load.draining,
        oldest_task_age: load.oldest_task_age.map(duration::encode),
    };
    let listed = engine.overview().list_workers(after, size + 1).into_iter();
    page(listed.map(|(id, load)| (id, info(load))), size)
}

/// Returns one page of entries and the next page's token, which is the last listed entry's number.
/// The token is empty on the last page.
fn page<T: Message>(entries: impl Iterator<Item = (u64, T)>, size: usize) -> (Vec<T>, String) {
    let (mut page, mut bytes, mut last) = (Vec::new(), 0, 0);
    for (number, entry) in entries {
        if page.len() == size || bytes >= PAGE_BYTES {
            return (page, last.to_string());
        }
        (bytes, last) = (bytes + entry.encoded_len(), number);
        page.push(entry);
    }
    (page, String::new())
}

fn parse_page_token(token: &str) -> Result<u64, Fault> {
    match token {
        "" => Ok(0),
        token => token.parse().map_err(|_| Fault::bad_page_token()),
    }
}

fn state(key: Key, bucket: Option<KeyState>) -> proto::BucketState {
    bucket_state(key, bucket.map(Reading::new).as_ref())
}

fn counts(counts: Counts) -> proto::ClaimCounts {
    proto::ClaimCounts {
        granted: counts.granted,
        refused: counts.refused,
    }
}
