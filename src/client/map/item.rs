//! A job's items, and their results and errors.

use std::{fmt, time::Duration};

use prost::Message;

use crate::{
    Reason,
    client::{Claim, FromPayload, IntoPayload, payload, responses::duration_or_zero},
    proto::{self, ErrorKind, item_result::Outcome},
    wire::sizes::{MAX_MESSAGE_BYTES, shortened_name},
};

/// A payload with an id or claims of its own. A plain value can be mapped without this wrapper.
///
/// ```
/// # use paceline::client::{Claim, Item};
/// let item = Item::new(("summarise", "a long text"))
///     .id("doc-7")
///     .claim(Claim::new("llm/tokens").tokens(800));
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Item {
    pub(crate) message: proto::Item,
    /// Why the item cannot be sent, if it is invalid.
    pub(crate) invalid: Option<String>,
}

impl Item {
    /// Creates an item. If the payload cannot be encoded, or is over 3 MiB, the item will fail as
    /// invalid.
    pub fn new(payload: impl IntoPayload) -> Self {
        match payload::encode("payload", payload) {
            Ok(payload) => Self::from_message(proto::Item {
                payload: Some(payload),
                ..Default::default()
            }),
            Err(message) => Self::invalid(message),
        }
    }

    /// Sets your own id for the item, which is passed to the worker and returned in the result.
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.message.id = id.into();
        self
    }

    /// Adds a claim that is taken together with the job's, such as this item's cost, tenant or
    /// host.
    pub fn claim(mut self, claim: impl Into<Claim>) -> Self {
        self.message.claims.push(claim.into().0);
        self
    }

    pub(crate) fn from_message(message: proto::Item) -> Self {
        Self {
            message,
            invalid: None,
        }
    }

    /// Returns why the item will fail as invalid, if that is known already.
    #[cfg(feature = "cli")]
    pub(crate) fn invalid_cause(&self) -> Option<&str> {
        self.invalid.as_deref()
    }

    /// Creates an item that will fail as invalid, with this message.
    pub(crate) fn invalid(message: String) -> Self {
        Self {
            message: proto::Item::default(),
            invalid: Some(message),
        }
    }

    /// Makes the item invalid if it is too large to send, and returns the size that it then has.
    pub(crate) fn check_size(&mut self) -> usize {
        let bytes = self.message.encoded_len();
        if bytes <= MAX_MESSAGE_BYTES {
            return bytes;
        }
        let message = format!("the item has {bytes} bytes: shorten its payload, id or claims");
        *self = Self::invalid(message).id(shortened_name(&self.message.id));
        self.message.encoded_len()
    }
}

impl<T: IntoPayload> From<T> for Item {
    fn from(payload: T) -> Self {
        Self::new(payload)
    }
}

/// The result of an item. Every item has exactly one.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct ItemResult<T> {
    /// The item's position in the input, from 0.
    pub index: u64,
    /// The item's id, or an empty string if it had none.
    pub id: String,
    /// The handler's value, or why there is none.
    pub outcome: Result<T, ItemError>,
    /// How many times the item was sent to a worker, since the job last reconnected. An item that
    /// was aborted because the server was lost has zero, but may have run.
    pub attempts: u32,
    /// The time from the start of the first of those attempts to the outcome.
    pub duration: Duration,
}

impl<T: FromPayload> ItemResult<T> {
    pub(crate) fn decode(result: proto::ItemResult) -> Self {
        Self {
            index: result.index(),
            id: result.id,
            outcome: decode_outcome(result.outcome).and_then(decode_value),
            attempts: result.attempts,
            duration: duration_or_zero(result.duration),
        }
    }
}

pub(super) fn decode_outcome(outcome: Option<Outcome>) -> Result<proto::Payload, ItemError> {
    match outcome {
        Some(Outcome::Error(error)) => Err(ItemError::decode(error)),
        Some(Outcome::Value(value)) => Ok(value),
        None => Ok(proto::Payload::default()),
    }
}

pub(super) fn decode_value<T: FromPayload>(value: proto::Payload) -> Result<T, ItemError> {
    payload::decode("value", value).map_err(ItemError::invalid)
}

/// Why an item has no value.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ItemError {
    /// The kind of failure.
    pub kind: ItemErrorKind,
    /// The worker's own error type, or `timeout`. It may be empty.
    pub error_type: String,
    /// A description for people to read.
    pub message: String,
    /// The cause of an invalid or aborted item, if it is known.
    pub reason: Option<Reason>,
}

/// The ways in which an item fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ItemErrorKind {
    /// The handler failed, and no retry was left or allowed.
    Failed,
    /// The last attempt exceeded the task timeout.
    TimedOut,
    /// The item lost its worker too often.
    WorkerLost,
    /// The item was throttled too often.
    Throttled,
    /// The item can never run, or its value is too large or cannot be read.
    Invalid,
    /// The job ended before the item had a result.
    Aborted,
}

impl ItemError {
    pub(super) fn new(kind: ItemErrorKind, message: String, reason: Option<Reason>) -> Self {
        Self {
            kind,
            error_type: String::new(),
            message,
            reason,
        }
    }

    pub(super) fn invalid(message: String) -> Self {
        Self::new(
            ItemErrorKind::Invalid,
            message,
            Some(Reason::InvalidRequest),
        )
    }

    pub(super) fn decode(error: proto::ItemError) -> Self {
        Self {
            kind: match error.kind() {
                ErrorKind::Failed | ErrorKind::Unspecified => ItemErrorKind::Failed,
                ErrorKind::TimedOut => ItemErrorKind::TimedOut,
                ErrorKind::WorkerLost => ItemErrorKind::WorkerLost,
                ErrorKind::Throttled => ItemErrorKind::Throttled,
                ErrorKind::Invalid => ItemErrorKind::Invalid,
                ErrorKind::Aborted => ItemErrorKind::Aborted,
            },
            reason: Reason::from_name(&error.reason),
            error_type: error.r#type,
            message: error.message,
        }
    }
}

impl fmt::Display for ItemError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&*self.error_type, &*self.message) {
            ("", "") => write!(f, "{:?}", self.kind),
            (only, "") | ("", only) => f.write_str(only),
            (error_type, message) => write!(f, "{error_type}: {message}"),
        }
    }
}

impl std::error::Error for ItemError {}
