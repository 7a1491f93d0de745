//! The attempts that have been handed to Python, and that wait for its answer.

use std::{collections::HashMap, sync::Mutex};

use paceline::client::{Payload, Task, TaskError};
use tokio::sync::oneshot;

use crate::runtime::lock;

pub type Answer = Result<Payload, TaskError>;

/// Python answers every attempt, so this holds no more than it has queued or is running.
#[derive(Default)]
pub struct Attempts(Mutex<HashMap<u64, (Task, oneshot::Sender<Answer>)>>);

impl Attempts {
    /// Returns the future of Python's answer for `key`. If Python still owes one for that key, the
    /// new attempt gets it. Otherwise `announce` is called, to tell Python of the attempt.
    pub fn start<A: FnOnce()>(
        &self,
        key: u64,
        task: Task,
        announce: A,
    ) -> impl Future<Output = Answer> + use<A> {
        let (sender, receiver) = oneshot::channel();
        let is_new = lock(&self.0).insert(key, (task, sender)).is_none();
        if is_new {
            announce();
        }
        async {
            let replaced = |_| Err(TaskError::new("Cancelled", "the item was sent again"));
            receiver.await.unwrap_or_else(replaced)
        }
    }

    /// The answer is dropped if the attempt's connection has been lost.
    pub fn answer(&self, key: u64, answer: Answer) {
        let attempt = lock(&self.0).remove(&key);
        if let Some((_, sender)) = attempt {
            _ = sender.send(answer);
        }
    }

    pub fn adjust(&self, key: u64, bucket: String, tokens: i64) {
        if let Some((task, _)) = lock(&self.0).get(&key) {
            task.adjust(bucket, tokens);
        }
    }
}
