//! MapJobs and Work streams that a test drives one step at a time.

use futures_util::{StreamExt, stream};
use paceline::proto::{paceline_client::PacelineClient, *};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming, transport::Channel};

pub type Stub = PacelineClient<Channel>;

pub struct Job {
    pub id: String,
    responses: Streaming<MapJobsResponse>,
}

impl Job {
    /// Starts a job for the handler `fetch`.
    pub async fn start(stub: &mut Stub, name: &str, items: usize) -> Self {
        let spec = JobSpec {
            handler: "fetch".into(),
            name: name.into(),
            worker_wait: super::rpc_helpers::seconds(3600),
            ..Default::default()
        };
        let request = MapJobsRequest {
            job: Some(spec),
            items: vec![Item::default(); items],
        };
        let mut responses = stub
            .map_jobs(stream::iter([request]))
            .await
            .unwrap()
            .into_inner();
        let first = responses.message().await.unwrap().unwrap();
        let id = first.progress.unwrap().job_id;
        Self { id, responses }
    }

    pub async fn end(mut self) -> (Vec<ItemResult>, Result<(), Status>) {
        let mut results = Vec::new();
        loop {
            match self.responses.message().await {
                Ok(Some(message)) => results.extend(message.results),
                ending => return (results, ending.map(drop)),
            }
        }
    }
}

pub struct Worker {
    requests: UnboundedSender<WorkRequest>,
    responses: Streaming<WorkResponse>,
}

impl Worker {
    /// Registers a worker with two slots.
    pub async fn start(stub: &mut Stub, name: &str, handlers: Vec<String>) -> Self {
        let registration = Registration {
            handlers,
            slots: 2,
            name: name.into(),
            heartbeat_timeout: None,
            ..Default::default()
        };
        let first = WorkRequest {
            registration: Some(registration),
            ..Default::default()
        };
        let (requests, rest) = unbounded_channel();
        let all = stream::iter([first]).chain(UnboundedReceiverStream::new(rest));
        let responses = stub.work(all).await.unwrap().into_inner();
        Self {
            requests,
            responses,
        }
    }

    /// Reads messages until `pick` has extracted at least `count` values, and returns those.
    pub async fn receive<T>(&mut self, count: usize, pick: fn(WorkResponse) -> Vec<T>) -> Vec<T> {
        let mut picked = Vec::new();
        while picked.len() < count {
            picked.extend(pick(self.responses.message().await.unwrap().unwrap()));
        }
        picked
    }

    pub fn answer(&self, task: &Task, error: Option<TaskError>) {
        let result = TaskResult {
            task_id: task.task_id,
            outcome: error.map(task_result::Outcome::Error),
            adjustments: Vec::new(),
        };
        let request = WorkRequest {
            results: vec![result],
            ..Default::default()
        };
        self.requests.send(request).unwrap();
    }
}
