//! An embedded server, with a method for each call that the tests make.

use futures_util::{Stream, StreamExt, stream};
use paceline::{
    proto::{paceline_client::PacelineClient, *},
    server::{Options, Server},
};
use tokio::task::JoinHandle;
use tonic::{Status, Streaming, transport::Channel};

use super::{
    job::Job,
    messages::{ClaimExt, as_ms, ms},
    time::{Clock, deliver_messages},
    worker::{Reply, Worker},
};

pub struct TestServer {
    pub embedded: Server,
    pub clock: Clock,
    stub: PacelineClient<Channel>,
}

/// An Acquire in progress. It resolves to the time of its answer, and the answer.
pub type Waiter = JoinHandle<(u64, Result<AcquireResponse, Status>)>;

impl TestServer {
    pub async fn start() -> Self {
        Self::start_with(|_| {}).await
    }

    pub async fn start_with(configure: impl FnOnce(&mut Options)) -> Self {
        let mut options = Options::default();
        configure(&mut options);
        let embedded = Server::start(options).await.unwrap();
        Self {
            stub: PacelineClient::new(embedded.channel()),
            embedded,
            clock: Clock::start(),
        }
    }

    /// Returns a stub with gRPC's default settings, which accepts messages of up to 4 MiB.
    pub fn stub(&self) -> PacelineClient<Channel> {
        self.stub.clone()
    }

    pub async fn try_take(
        &self,
        claims: &[Claim],
        priority: i32,
    ) -> Result<TryConsumeResponse, Status> {
        Ok(self
            .stub()
            .try_consume(TryConsumeRequest {
                claims: claims.to_vec(),
                priority,
                ..Default::default()
            })
            .await?
            .into_inner())
    }

    pub async fn take(&self, claims: &[Claim]) -> TryConsumeResponse {
        self.try_take(claims, 0).await.unwrap()
    }

    pub async fn read(&self, claim: &Claim) -> BucketState {
        self.take(&[claim.with_tokens(0)]).await.buckets.remove(0)
    }

    pub async fn remaining(&self, claim: &Claim) -> f64 {
        self.read(claim).await.remaining.unwrap()
    }

    pub async fn adjust(&self, claim: &Claim, tokens: i64) -> BucketState {
        let adjustments = vec![Adjustment {
            key: claim.key.clone(),
            tokens,
            limit: claim.limit,
            limit_spec: claim.limit_spec.clone(),
            ..Default::default()
        }];
        self.stub()
            .adjust(AdjustRequest { adjustments })
            .await
            .unwrap()
            .into_inner()
            .buckets
            .remove(0)
    }

    /// Pauses the bucket, and returns how long it is now paused for.
    pub async fn pause(&self, claim: &Claim, millis: u64) -> u64 {
        let request = PauseRequest {
            key: claim.key.clone(),
            duration: ms(millis),
            limit: claim.limit,
            limit_spec: claim.limit_spec.clone(),
        };
        as_ms(
            self.stub()
                .pause(request)
                .await
                .unwrap()
                .into_inner()
                .paused_for,
        )
    }

    pub async fn acquire(&self, claims: &[Claim]) -> Waiter {
        self.acquire_with(AcquireRequest {
            claims: claims.to_vec(),
            ..Default::default()
        })
        .await
    }

    /// Returns once the server has the call, so that calls arrive in the order that they are made.
    pub async fn acquire_with(
        &self,
        request: impl tonic::IntoRequest<AcquireRequest> + Send + 'static,
    ) -> Waiter {
        let (mut stub, clock) = (self.stub(), self.clock);
        let waiter = tokio::spawn(async move {
            let answer = stub.acquire(request).await.map(tonic::Response::into_inner);
            (clock.now(), answer)
        });
        deliver_messages().await;
        waiter
    }

    /// Starts `count` Acquire calls, one after another.
    pub async fn acquire_many(&self, claims: &[Claim], count: usize) -> Vec<Waiter> {
        let mut waiters = Vec::new();
        for _ in 0..count {
            waiters.push(self.acquire(claims).await);
        }
        waiters
    }

    pub async fn job(&self, spec: JobSpec, items: Vec<Item>) -> Job {
        self.job_from_stream(stream::iter([MapJobsRequest {
            job: Some(spec),
            items,
        }]))
        .await
    }

    pub async fn job_from_stream(
        &self,
        requests: impl Stream<Item = MapJobsRequest> + Send + 'static,
    ) -> Job {
        self.read_job(self.stub().map_jobs(requests).await.unwrap().into_inner())
            .await
    }

    /// Starts a job that sends each item in a message of its own, and reads no responses.
    pub async fn unread_job(
        &self,
        spec: JobSpec,
        items: impl Stream<Item = Item> + Send + 'static,
    ) -> Streaming<MapJobsResponse> {
        let first = MapJobsRequest {
            job: Some(spec),
            items: Vec::new(),
        };
        let rest = items.map(|item| MapJobsRequest {
            job: None,
            items: vec![item],
        });
        self.stub()
            .map_jobs(stream::iter([first]).chain(rest))
            .await
            .unwrap()
            .into_inner()
    }

    pub async fn read_job(&self, responses: Streaming<MapJobsResponse>) -> Job {
        Job::read(responses, self.clock).await
    }

    pub async fn worker(
        &self,
        slots: u32,
        script: impl Fn(&Task) -> Reply + Send + 'static,
    ) -> Worker {
        self.worker_with(
            Registration {
                handlers: vec!["h".into()],
                slots,
                ..Default::default()
            },
            script,
        )
        .await
    }

    pub async fn worker_with(
        &self,
        registration: Registration,
        script: impl Fn(&Task) -> Reply + Send + 'static,
    ) -> Worker {
        Worker::start(self.stub(), self.clock, registration, script).await
    }
}

pub async fn granted_at(waiters: impl IntoIterator<Item = Waiter>) -> Vec<u64> {
    let mut times = Vec::new();
    for waiter in waiters {
        let (time, answer) = waiter.await.unwrap();
        answer.unwrap();
        times.push(time);
    }
    times
}

pub async fn failed_at(waiter: Waiter) -> (u64, Status) {
    let (time, answer) = waiter.await.unwrap();
    (time, answer.unwrap_err())
}
