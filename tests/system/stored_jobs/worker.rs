//! A worker that returns its payloads, and answers only as many tasks as the test allows.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use paceline::client::{Client, Task, TaskError, Text, Worker};
use tokio::{sync::Semaphore, task::JoinHandle};

use super::job_server::{HANDLER, JobServer};
use crate::support::until;

pub const SLOTS: u32 = 2;

/// It disconnects when it is dropped.
pub struct EchoWorker {
    state: Arc<State>,
    running: JoinHandle<()>,
}

struct State {
    answers: Semaphore,
    started: AtomicU64,
    cancelled: AtomicU64,
}

impl EchoWorker {
    pub async fn start(server: &JobServer, answers: usize) -> Self {
        let state = Arc::new(State {
            answers: Semaphore::new(answers),
            started: AtomicU64::new(0),
            cancelled: AtomicU64::new(0),
        });
        let shared = state.clone();
        let echo = move |Text(text), task| shared.clone().echo(text, task);
        let client = Client::connect(&server.server.address).await.unwrap();
        let worker = Worker::new(&client).slots(SLOTS).handler(HANDLER, echo);
        let running = tokio::spawn(async { _ = worker.run().await });
        Self { state, running }
    }

    pub async fn unlimited(server: &JobServer) -> Self {
        Self::start(server, 1 << 20).await
    }

    pub fn allow(&self, answers: usize) {
        self.state.answers.add_permits(answers);
    }

    pub fn started(&self) -> u64 {
        self.state.started.load(Relaxed)
    }

    pub async fn await_started(&self, count: u64) {
        until("tasks to start", async || self.started() >= count).await;
    }

    pub async fn await_cancelled(&self, count: u64) {
        let has_them = async || self.state.cancelled.load(Relaxed) >= count;
        until("tasks to be cancelled", has_them).await;
    }
}

impl State {
    async fn echo(self: Arc<Self>, text: String, task: Task) -> Result<Text, TaskError> {
        self.started.fetch_add(1, Relaxed);
        tokio::select! {
            permit = self.answers.acquire() => permit.unwrap().forget(),
            () = task.cancelled() => { self.cancelled.fetch_add(1, Relaxed); }
        }
        Ok(Text(text))
    }
}

impl Drop for EchoWorker {
    fn drop(&mut self) {
        self.running.abort();
    }
}
