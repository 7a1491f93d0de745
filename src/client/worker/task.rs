//! The `Task` that a handler receives, and the `TaskError` that it can return.

use std::{error::Error as StdError, fmt, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::SetOnce;

use crate::{
    client::Adjustment,
    proto,
    wire::{
        duration,
        sizes::{MAX_ERROR_MESSAGE_BYTES, MAX_NAME_BYTES},
    },
};

/// One attempt at an item. Clones are cheap, and can be sent to other tasks and threads.
#[derive(Debug, Clone)]
pub struct Task(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    /// The server's message, with the payload removed.
    message: proto::Task,
    cancelled: SetOnce<()>,
    adjustments: Mutex<Vec<proto::Adjustment>>,
}

impl Task {
    pub(super) fn new(message: proto::Task) -> Self {
        Self(Arc::new(Shared {
            message,
            cancelled: SetOnce::new(),
            adjustments: Mutex::default(),
        }))
    }

    /// Returns the id that the caller set on the item, or an empty string. An item may run twice,
    /// and only this id stays the same, so use it to make a handler idempotent.
    pub fn item_id(&self) -> &str {
        &self.0.message.item_id
    }

    /// Returns the id that the server assigned to the job.
    pub fn job_id(&self) -> &str {
        &self.0.message.job_id
    }

    /// Returns the number of this attempt, starting from 1.
    pub fn attempt(&self) -> u32 {
        self.0.message.attempt
    }

    /// Returns the time that the job allows for an attempt. The server enforces it.
    pub fn timeout(&self) -> Option<Duration> {
        self.0.message.timeout.and_then(duration::decode)
    }

    /// Returns whether the task was cancelled. Blocking code should poll this, because dropping the
    /// handler's future does not stop it.
    pub fn is_cancelled(&self) -> bool {
        self.0.cancelled.initialized()
    }

    /// Waits until the task is cancelled. See
    /// [`Worker::cancel_grace`](super::Worker::cancel_grace).
    pub async fn cancelled(&self) {
        self.0.cancelled.wait().await;
    }

    /// Corrects the balance of a bucket that this attempt claimed, whether or not the handler
    /// succeeds. Pass the estimated cost minus the real cost: positive `tokens` are refunded, and
    /// negative ones are taken.
    pub fn adjust(&self, key: impl Into<String>, tokens: i64) {
        let adjustment = Adjustment::new(key, tokens).0;
        let mut all = self.0.adjustments.lock();
        // Adjustments to the same key are merged, because the server limits their number.
        match all.iter_mut().find(|other| other.key == adjustment.key) {
            Some(same) => same.tokens = same.tokens.saturating_add(tokens),
            None => all.push(adjustment),
        }
    }

    pub(super) fn id(&self) -> u64 {
        self.0.message.task_id
    }

    pub(super) fn cancel(&self) {
        _ = self.0.cancelled.set(());
    }

    pub(super) fn take_adjustments(&self) -> Vec<proto::Adjustment> {
        std::mem::take(&mut self.0.adjustments.lock())
    }
}

/// The error of a failed attempt. `?` converts any error to it, and uses the short name of the Rust
/// type as the error type.
///
/// ```
/// # use paceline::client::TaskError;
/// # use std::time::Duration;
/// fn check(status: u16) -> Result<(), TaskError> {
///     let error = TaskError::new("Http", format!("status {status}"));
///     match status {
///         200 => Ok(()),
///         429 => Err(error.retry_after(Duration::from_secs(30))),
///         400..500 => Err(error.permanent()),
///         _ => Err(error),
///     }
/// }
/// ```
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct TaskError(pub(super) Box<proto::TaskError>);

impl TaskError {
    /// Creates an error, which is retried if the job's [`Retry`](crate::client::Retry) allows its
    /// type.
    pub fn new(error_type: impl Into<String>, message: impl fmt::Display) -> Self {
        let (mut error_type, mut message) = (error_type.into(), message.to_string());
        error_type.truncate(error_type.floor_char_boundary(MAX_NAME_BYTES));
        message.truncate(message.floor_char_boundary(MAX_ERROR_MESSAGE_BYTES));
        Self(Box::new(proto::TaskError {
            r#type: error_type,
            message,
            ..Default::default()
        }))
    }

    /// Marks the error as permanent, so that the item is not retried.
    pub fn permanent(mut self) -> Self {
        self.0.permanent = true;
        self
    }

    /// Marks the error as a throttle, which pauses the item's buckets for this long. If the item
    /// has no claims of its own, the job and its buckets are paused. The item then runs again, and
    /// the throttle does not count against its attempts.
    pub fn retry_after(mut self, pause: Duration) -> Self {
        self.0.retry_after = Some(duration::encode(pause));
        self
    }

    /// Makes a throttle pause only these buckets, from among those that the attempt claimed.
    pub fn pause_keys(mut self, keys: impl IntoIterator<Item: Into<String>>) -> Self {
        self.0.pause_keys = keys.into_iter().map(Into::into).collect();
        self
    }
}

impl<E: Into<Box<dyn StdError + Send + Sync>>> From<E> for TaskError {
    fn from(error: E) -> Self {
        let path = std::any::type_name::<E>().split('<').next();
        let error_type = match path.and_then(|path| path.rsplit("::").next()) {
            Some("&str" | "String" | "Box") | None => "Error",
            Some(name) => name,
        };
        let error: Box<dyn StdError> = error.into();
        let chain = std::iter::successors(Some(&*error), |&error| error.source());
        let causes: Vec<_> = chain.map(ToString::to_string).collect();
        Self::new(error_type, causes.join(": "))
    }
}

impl fmt::Display for TaskError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.0.r#type, self.0.message)
    }
}
