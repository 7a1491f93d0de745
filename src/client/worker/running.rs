//! The tasks that a worker is running. Each produces one result, even if its handler panics.

use std::{any::Any, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use hashbrown::HashMap;
use prost::Message;
use tokio::{task::JoinSet, time::sleep};

use super::{Task, TaskError};
use crate::{
    client::streaming_call::BATCH_BYTES,
    proto::{self, TaskResult, task_result::Outcome},
    wire::sizes::MAX_MESSAGE_BYTES,
};

/// A worker with many slots answers in several messages, so that the server can refill some slots
/// while it is still reading the results of others.
const MAX_RESULTS_PER_MESSAGE: usize = 256;

type Attempt = BoxFuture<'static, Result<proto::Payload, TaskError>>;
pub type Handler = Arc<dyn Fn(proto::Payload, Task) -> Attempt + Send + Sync>;

#[derive(Default)]
pub struct RunningTasks {
    /// The tasks by id. The server never sends more than the worker has slots.
    tasks: HashMap<u64, Task>,
    results: JoinSet<TaskResult>,
}

impl RunningTasks {
    pub fn start(&mut self, mut message: proto::Task, handler: Option<Handler>, grace: Duration) {
        let payload = message.payload.take().unwrap_or_default();
        let task = Task::new(message);
        self.tasks.insert(task.id(), task.clone());
        self.results.spawn(async move {
            let attempt = async {
                let unknown = || TaskError::new("UnknownHandler", "the worker has no such handler");
                let attempt = handler.ok_or_else(unknown)?(payload, task.clone());
                tokio::select! {
                    biased;
                    outcome = attempt => outcome,
                    error = cancellation(&task, grace) => Err(error),
                }
            };
            let outcome = AssertUnwindSafe(attempt).catch_unwind().await;
            result(&task, outcome.unwrap_or_else(|panic| Err(panicked(panic))))
        });
    }

    pub fn cancel(&self, task_id: u64) {
        self.tasks.get(&task_id).inspect(|task| task.cancel());
    }

    /// Cancels every task, and waits until all of them have ended.
    pub async fn cancel_all(&mut self) {
        self.tasks.drain().for_each(|(_, task)| task.cancel());
        while self.results.join_next().await.is_some() {}
    }

    /// Waits for one result, and returns it with any others that are ready. Returns `None` if no
    /// task is running.
    pub async fn next_results(&mut self) -> Option<Vec<TaskResult>> {
        let mut next = Some(self.results.join_next().await?);
        let (mut results, mut bytes) = (Vec::new(), 0);
        // A join fails only when the runtime is stopping.
        while let Some(Ok(result)) = next {
            self.tasks.remove(&result.task_id);
            bytes += result.encoded_len();
            results.push(result);
            next = (bytes < BATCH_BYTES && results.len() < MAX_RESULTS_PER_MESSAGE)
                .then(|| self.results.try_join_next())
                .flatten();
        }
        Some(results)
    }
}

/// Marks every task as cancelled, so that work that a handler moved to another tokio task or thread
/// can stop too.
impl Drop for RunningTasks {
    fn drop(&mut self) {
        self.tasks.values().for_each(Task::cancel);
    }
}

async fn cancellation(task: &Task, grace: Duration) -> TaskError {
    task.cancelled().await;
    if !grace.is_zero() {
        sleep(grace).await;
    }
    TaskError::new("Cancelled", "the task was cancelled")
}

fn panicked(panic: Box<dyn Any + Send>) -> TaskError {
    let message = (panic.downcast_ref::<&str>().copied())
        .or_else(|| panic.downcast_ref::<String>().map(String::as_str));
    TaskError::new("Panic", message.unwrap_or("the handler panicked"))
}

fn result(task: &Task, outcome: Result<proto::Payload, TaskError>) -> TaskResult {
    let result = TaskResult {
        task_id: task.id(),
        outcome: Some(outcome.map_or_else(|error| Outcome::Error(*error.0), Outcome::Value)),
        adjustments: task.take_adjustments(),
    };
    // A result this large could make the server end the whole stream, so only this task is failed.
    if result.encoded_len() > MAX_MESSAGE_BYTES {
        let message = "the result is too large: shorten its adjustments and pause keys";
        return self::result(task, Err(TaskError::new("BadValue", message).permanent()));
    }
    result
}
