//! A server with a job store, and a caller of its StoredJobs service.

use std::{ops::Deref, path::Path, time::Duration};

use paceline::server::{JobStore, Options};
use tempfile::TempDir;
use tokio::time::timeout;
use tonic::{Status, Streaming, transport::Channel};

pub use crate::support::*;

pub struct Fixture {
    pub server: TestServer,
    pub folder: TempDir,
    caller: Caller,
}

#[derive(Clone)]
pub struct Caller {
    stub: stored_jobs_client::StoredJobsClient<Channel>,
    token: &'static str,
}

/// Everything that one ReadResults call has returned.
#[derive(Default)]
pub struct Read {
    pub results: Vec<ItemResult>,
    pub cursor: String,
    pub job: StoredJob,
}

pub fn request(id: &str, spec: JobSpec, items: Vec<Item>) -> SubmitJobRequest {
    SubmitJobRequest {
        id: id.into(),
        job: Some(spec),
        items,
        ..Default::default()
    }
}

/// Returns a request for the results of the job `j` that are there now.
pub fn results(cursor: &str, ordered: bool) -> ReadResultsRequest {
    ReadResultsRequest {
        id: "j".into(),
        cursor: cursor.into(),
        ordered,
        follow: false,
    }
}

#[track_caller]
pub fn failure<T>(outcome: Result<T, Status>) -> String {
    code_and_reason(&outcome.err().expect("the call succeeded"))
}

/// Fails the items whose indexes `fails` selects, and echoes the others.
pub fn failing(fails: impl Fn(u64) -> bool) -> impl Fn(&Task) -> Reply {
    move |task| match fails(task.index) {
        true => Reply::error(10, error("Broken")),
        false => Reply::value(10, task.payload.clone()),
    }
}

pub fn indexes_run(worker: &Worker) -> Vec<u64> {
    worker.log().tasks.iter().map(|task| task.index).collect()
}

impl Fixture {
    pub async fn start() -> Self {
        Self::start_with(|_| {}).await
    }

    pub async fn start_with(configure: impl FnOnce(&mut Options)) -> Self {
        Self::open(tempfile::tempdir().unwrap(), configure).await
    }

    /// Stops the server gracefully, and starts another on its file.
    pub async fn restart(self) -> Self {
        self.server.embedded.run_until(async {}).await.unwrap();
        Self::open(self.folder, |_| {}).await
    }

    /// Starts another server on what this one has written so far, as after a crash.
    pub async fn crash(self) -> Self {
        let folder = tempfile::tempdir().unwrap();
        for name in ["jobs.db", "jobs.db-wal"] {
            std::fs::copy(self.folder.path().join(name), folder.path().join(name)).unwrap();
        }
        drop(self);
        Self::open(folder, |_| {}).await
    }

    pub fn caller(&self, token: &'static str) -> Caller {
        let stub = self.caller.stub.clone();
        Caller { stub, token }
    }

    /// Returns a caller that has a connection of its own.
    pub fn reconnected(&self) -> Caller {
        let stub = stored_jobs_client::StoredJobsClient::new(self.server.embedded.channel());
        Caller { stub, token: "" }
    }

    pub fn file_bytes(&self) -> u64 {
        let size = |path: &Path| path.metadata().unwrap().len();
        let files = self.folder.path().read_dir().unwrap();
        files.map(|file| size(&file.unwrap().path())).sum()
    }

    async fn open(folder: TempDir, configure: impl FnOnce(&mut Options)) -> Self {
        let server = TestServer::start_with(|options| {
            options.job_store = Some(JobStore::File(folder.path().join("jobs.db")));
            configure(options);
        })
        .await;
        let stub = stored_jobs_client::StoredJobsClient::new(server.embedded.channel());
        let caller = Caller { stub, token: "" };
        Self {
            server,
            folder,
            caller,
        }
    }
}

impl Deref for Fixture {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.caller
    }
}

/// The methods that take no id are for the job `j`.
impl Caller {
    pub async fn send(&self, request: SubmitJobRequest) -> Result<StoredJob, Status> {
        let response = self
            .stub
            .clone()
            .submit_job(from(self.token, request))
            .await;
        Ok(response?.into_inner().job.unwrap())
    }

    pub async fn submit(&self, spec: JobSpec, items: Vec<Item>) -> StoredJob {
        self.send(request("j", spec, items)).await.unwrap()
    }

    pub async fn get(&self, id: &str) -> Result<StoredJob, Status> {
        let request = from(self.token, GetJobRequest { id: id.into() });
        Ok(self
            .stub
            .clone()
            .get_job(request)
            .await?
            .into_inner()
            .job
            .unwrap())
    }

    pub async fn job(&self) -> StoredJob {
        self.get("j").await.unwrap()
    }

    pub async fn progress(&self) -> Progress {
        self.job().await.progress.unwrap()
    }

    pub async fn list(
        &self,
        page_size: u32,
        page_token: &str,
    ) -> Result<(Vec<String>, String), Status> {
        let request = ListStoredJobsRequest {
            page_size,
            page_token: page_token.into(),
        };
        let page = self
            .stub
            .clone()
            .list_stored_jobs(from(self.token, request))
            .await?;
        let page = page.into_inner();
        Ok((
            page.jobs.into_iter().map(|job| job.id).collect(),
            page.next_page_token,
        ))
    }

    pub async fn stop(&self) -> Result<StoredJob, Status> {
        let request = from(self.token, StopJobRequest { id: "j".into() });
        Ok(self
            .stub
            .clone()
            .stop_job(request)
            .await?
            .into_inner()
            .job
            .unwrap())
    }

    pub async fn resume(&self, retry_failed: bool) -> Result<StoredJob, Status> {
        let id = "j".into();
        let request = from(self.token, ResumeJobRequest { id, retry_failed });
        Ok(self
            .stub
            .clone()
            .resume_job(request)
            .await?
            .into_inner()
            .job
            .unwrap())
    }

    pub async fn delete(&self) -> Result<(), Status> {
        let request = from(self.token, DeleteJobRequest { id: "j".into() });
        self.stub.clone().delete_job(request).await.map(drop)
    }

    pub async fn stream(
        &self,
        request: ReadResultsRequest,
    ) -> Result<Streaming<ReadResultsResponse>, Status> {
        let response = self
            .stub
            .clone()
            .read_results(from(self.token, request))
            .await;
        Ok(response?.into_inner())
    }

    /// In virtual time, the timeout ends a read that would go on for ever.
    pub async fn read(&self, request: ReadResultsRequest) -> Result<Read, Status> {
        let read = async {
            let (mut stream, mut read) = (self.stream(request).await?, Read::default());
            let mut has_job = Vec::new();
            while let Some(message) = stream.message().await? {
                assert!(!message.cursor.is_empty());
                has_job.push(message.job.is_some());
                read.results.extend(message.results);
                (read.cursor, read.job) = (message.cursor, message.job.unwrap_or(read.job));
            }
            assert_eq!(
                (has_job.first(), has_job.last()),
                (Some(&true), Some(&true))
            );
            Ok(read)
        };
        timeout(Duration::from_secs(600), read).await.unwrap()
    }

    /// Follows the job from its start until it is done or stopped.
    pub async fn follow(&self, ordered: bool) -> Read {
        let request = ReadResultsRequest {
            follow: true,
            ..results("", ordered)
        };
        self.read(request).await.unwrap()
    }
}

impl Read {
    pub fn indexes(&self) -> Vec<u64> {
        self.results.iter().map(ItemResult::index).collect()
    }

    pub fn sorted_indexes(&self) -> Vec<u64> {
        let mut indexes = self.indexes();
        indexes.sort_unstable();
        indexes
    }

    pub fn failed_indexes(&self) -> Vec<u64> {
        let failed = self
            .results
            .iter()
            .filter(|result| result.error().is_some());
        failed.map(ItemResult::index).collect()
    }
}
