//! A server with a job store, and calls on it. Those that return a `Result` are never resent.

use std::{fmt::Debug, ops::Range, path::Path, time::Duration};

use paceline::proto::{
    DeleteJobRequest, GetJobRequest, Item, ItemResult, JobSpec, JobState, Payload, Progress,
    ReadResultsRequest, ResumeJobRequest, StopJobRequest, StoredJob, SubmitJobRequest,
    item_result::Outcome, payload::Kind, stored_jobs_client::StoredJobsClient,
};
use tokio::time::sleep;
use tonic::{Code, Status, transport::Channel};
use tonic_types::StatusExt;

use crate::{
    replicas::with_timeout,
    support::{Server, until},
};

pub const HANDLER: &str = "h";
const RETRY_DELAY: Duration = Duration::from_millis(20);

pub struct JobServer {
    pub server: Server,
    stub: StoredJobsClient<Channel>,
}

impl JobServer {
    pub async fn connect(server: Server) -> Self {
        let stub = StoredJobsClient::new(server.channel().await);
        Self { server, stub }
    }

    pub async fn on_file(path: &Path) -> Self {
        Self::start(&["--job-store", path.to_str().unwrap()]).await
    }

    pub async fn on_redis(url: &str) -> Self {
        Self::start(&["--store", url, "--job-store", "redis"]).await
    }

    /// Returns once the server has reached its store.
    pub async fn start(flags: &[&str]) -> Self {
        let this = Self::connect(Server::start(flags)).await;
        let answers = async || reason(this.get("absent").await) == "NO_SUCH_JOB";
        until("the job store", answers).await;
        this
    }

    pub async fn shut_down(&mut self) {
        let process = &mut self.server.process;
        process.signal("TERM");
        let has_exited = async || process.child.try_wait().unwrap().is_some();
        until("the server to exit", has_exited).await;
        assert!(process.wait().success());
    }

    pub async fn submit(&self, request: SubmitJobRequest) -> Result<StoredJob, Status> {
        let response = self.stub.clone().submit_job(request).await?;
        Ok(response.into_inner().job.unwrap())
    }

    pub async fn get(&self, id: &str) -> Result<StoredJob, Status> {
        let request = GetJobRequest { id: id.into() };
        let response = self.stub.clone().get_job(request).await?;
        Ok(response.into_inner().job.unwrap())
    }

    pub async fn stop(&self, id: &str) {
        let request = StopJobRequest { id: id.into() };
        let response = retried(async || self.stub.clone().stop_job(request.clone()).await).await;
        let job = response.into_inner().job.unwrap();
        assert_eq!(job.state(), JobState::Stopped);
    }

    pub async fn resume(&self, id: &str, retry_failed: bool) {
        let id = id.into();
        let request = ResumeJobRequest { id, retry_failed };
        retried(async || self.stub.clone().resume_job(request.clone()).await).await;
    }

    pub async fn delete(&self, id: &str) -> Result<(), Status> {
        let request = DeleteJobRequest { id: id.into() };
        self.stub.clone().delete_job(request).await.map(drop)
    }

    pub async fn progress(&self, id: &str) -> Progress {
        retried(async || self.get(id).await).await.progress.unwrap()
    }

    /// Waits through any failures of the store.
    pub async fn await_progress(&self, id: &str, condition: impl Fn(&Progress) -> bool) {
        let holds = async || (self.get(id).await).is_ok_and(|it| condition(&it.progress.unwrap()));
        until(&format!("the progress of {id:?}"), holds).await;
    }

    /// Runs `cause`, and waits until the server has logged that its store has begun to fail.
    pub async fn await_failure_after(&self, cause: impl FnOnce()) {
        let failures = || {
            self.server
                .process
                .stderr()
                .matches("stored jobs wait")
                .count()
        };
        let before = failures();
        cause();
        until("the store to fail", async || failures() > before).await;
    }

    pub async fn read(&self, request: ReadResultsRequest) -> Result<Vec<ItemResult>, Status> {
        let mut stream = self.stub.clone().read_results(request).await?.into_inner();
        let mut results = Vec::new();
        while let Some(message) = with_timeout(stream.message()).await? {
            results.extend(message.results);
        }
        Ok(results)
    }

    /// Returns the results that the job has now, as they finished.
    pub async fn results(&self, id: &str) -> Vec<ItemResult> {
        retried(async || self.read(reading(id)).await).await
    }

    /// Waits for the job, and checks that each of its `count` items has its own result, once.
    pub async fn finish(&self, id: &str, count: u64) -> Vec<ItemResult> {
        self.await_progress(id, |it| it.succeeded + it.failed >= count)
            .await;
        let job = retried(async || self.get(id).await).await;
        assert_eq!(job.state(), JobState::Done);
        let results = self.results(id).await;
        let mut sorted = results.clone();
        sorted.sort_by_key(ItemResult::index);
        let values: Vec<_> = sorted.iter().map(|it| value(it).trim_end()).collect();
        let expected: Vec<_> = (0..count).map(|index| index.to_string()).collect();
        assert_eq!(values, expected);
        let ordered = ReadResultsRequest {
            ordered: true,
            ..reading(id)
        };
        assert!(retried(async || self.read(ordered.clone()).await).await == sorted);
        results
    }
}

/// Makes a call that must succeed. On a busy machine, Redis can count as down for a moment.
async fn retried<T>(call: impl AsyncFn() -> Result<T, Status>) -> T {
    let calling = async {
        loop {
            match call().await {
                Err(status) if status.code() == Code::Unavailable => sleep(RETRY_DELAY).await,
                outcome => return outcome.unwrap(),
            }
        }
    };
    with_timeout(calling).await
}

/// Returns a whole job, whose items are their own indexes.
pub fn job(id: &str, count: u64) -> SubmitJobRequest {
    padded_job(id, 0..count, 0)
}

/// Adds `bytes` spaces to each item.
pub fn padded_job(id: &str, indexes: Range<u64>, bytes: usize) -> SubmitJobRequest {
    let item = |index: u64| Item {
        payload: Some(Payload {
            kind: Some(Kind::Text(index.to_string() + &" ".repeat(bytes))),
        }),
        ..Item::default()
    };
    SubmitJobRequest {
        id: id.into(),
        job: Some(JobSpec {
            handler: HANDLER.into(),
            ..JobSpec::default()
        }),
        offset: indexes.start,
        items: indexes.map(item).collect(),
        more: false,
    }
}

/// Returns a part of a job that only takes space, because no worker has its handler.
pub fn unserved_job(id: &str, indexes: Range<u64>, bytes: usize) -> SubmitJobRequest {
    let mut request = padded_job(id, indexes, bytes);
    request.job.as_mut().unwrap().handler = "unserved".into();
    request.more = true;
    request
}

pub fn reading(id: &str) -> ReadResultsRequest {
    ReadResultsRequest {
        id: id.into(),
        ..ReadResultsRequest::default()
    }
}

/// Returns a result's text, or its error's type.
pub fn value(result: &ItemResult) -> &str {
    match result.outcome.as_ref().unwrap() {
        Outcome::Value(Payload {
            kind: Some(Kind::Text(text)),
        }) => text,
        Outcome::Value(other) => panic!("{other:?} is not text"),
        Outcome::Error(error) => &error.r#type,
    }
}

#[track_caller]
pub fn reason<T: Debug>(outcome: Result<T, Status>) -> String {
    let status = outcome.unwrap_err();
    let details = status.get_details_error_info();
    details.unwrap_or_else(|| panic!("{status}")).reason
}
