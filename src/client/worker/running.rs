//! The tasks that a worker is running. Each produces one result, even if its handler panics.

use std::{any::Any, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use hashbrown::HashMap;
use prost::Message;
use tokio::{sync::mpsc, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use super::{Task, TaskError};
use crate::{
    client::streaming_call::BATCH_BYTES,
    proto::{self, TaskResult, task_result::Outcome},
    wire::sizes::MAX_MESSAGE_BYTES,
};

type Attempt = BoxFuture<'static, Result<proto::Payload, TaskError>>;
pub type Handler = Arc<dyn Fn(proto::Payload, Task) -> Attempt + Send + Sync>;

pub struct RunningTasks {
    /// The tasks by id. The server never sends more than the worker has slots.
    tasks: HashMap<u64, (Task, AbortOnDropHandle<()>)>,
    /// Each task sends one result here, which costs much less than a `JoinSet` does.
    sender: mpsc::UnboundedSender<TaskResult>,
    results: mpsc::UnboundedReceiver<TaskResult>,
}

impl Default for RunningTasks {
    fn default() -> Self {
        let (sender, results) = mpsc::unbounded_channel();
        Self {
            tasks: HashMap::new(),
            sender,
            results,
        }
    }
}

impl RunningTasks {
    pub fn start(&mut self, mut message: proto::Task, handler: Option<Handler>, grace: Duration) {
        let payload = message.payload.take().unwrap_or_default();
        let task = Task::new(message);
        let (kept, sender) = (task.clone(), self.sender.clone());
        let running = tokio::spawn(async move {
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
            _ = sender.send(result(
                &task,
                outcome.unwrap_or_else(|panic| Err(panicked(panic))),
            ));
        });
        self.tasks
            .insert(kept.id(), (kept, AbortOnDropHandle::new(running)));
    }

    pub fn cancel(&self, task_id: u64) {
        self.tasks.get(&task_id).inspect(|(task, _)| task.cancel());
    }

    /// Cancels every task, and waits until all of them have ended.
    pub async fn cancel_all(&mut self) {
        self.tasks.values().for_each(|(task, _)| task.cancel());
        while self.next_results().await.is_some() {}
    }

    /// Waits for one result, and returns it with any others that are ready. Returns `None` if no
    /// task is running.
    pub async fn next_results(&mut self) -> Option<Vec<TaskResult>> {
        if self.tasks.is_empty() {
            return None;
        }
        let mut next = self.results.recv().await;
        let (mut results, mut bytes) = (Vec::new(), 0);
        while let Some(result) = next {
            if let Some((_, ended)) = self.tasks.remove(&result.task_id) {
                ended.detach();
            }
            bytes += result.encoded_len();
            results.push(result);
            next = (bytes < BATCH_BYTES)
                .then(|| self.results.try_recv().ok())
                .flatten();
        }
        Some(results)
    }
}

/// Marks every task as cancelled, so that work that a handler moved to another tokio task or thread
/// can stop too.
impl Drop for RunningTasks {
    fn drop(&mut self) {
        self.tasks.values().for_each(|(task, _)| task.cancel());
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
