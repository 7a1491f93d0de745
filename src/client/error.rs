//! The client's error type, and its conversion from a gRPC status.

use std::{error::Error as StdError, time::Duration};

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::{Reason, proto::CallError, wire::reason::ERROR_DOMAIN};

/// A failed call. Its message names the cause and the fix.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The client's address, token or TLS settings are malformed.
    #[error("{message}")]
    #[non_exhaustive]
    Config {
        /// A description for people to read.
        message: String,
    },
    /// The server cannot be reached, or is temporarily unable to serve. The call may have taken
    /// effect.
    #[error("{message}")]
    #[non_exhaustive]
    Unavailable {
        /// The cause, if the error came from the server and not from the connection.
        reason: Option<Reason>,
        /// A description for people to read.
        message: String,
    },
    /// The tokens were not available in time, or cannot be. Nothing was taken.
    #[error("{message}")]
    #[non_exhaustive]
    RateLimited {
        /// The expected time until the tokens are available.
        retry_after: Duration,
        /// A description for people to read.
        message: String,
    },
    /// The server rejected the call, or ended the job early.
    #[error("{message}")]
    #[non_exhaustive]
    Rejected {
        /// The cause, for programs to match on.
        reason: Reason,
        /// A description for people to read.
        message: String,
    },
    /// The call failed with no reason that this version knows, as when a proxy or a newer server
    /// responds.
    #[error("the call failed with the status {code:?}: {message}")]
    #[non_exhaustive]
    Other {
        /// The gRPC status code.
        code: Code,
        /// A description for people to read.
        message: String,
    },
}

impl Error {
    /// Returns the cause, if the server reported one.
    pub fn reason(&self) -> Option<Reason> {
        match self {
            Self::Unavailable { reason, .. } => *reason,
            Self::RateLimited { .. } => Some(Reason::RateLimited),
            Self::Rejected { reason, .. } => Some(*reason),
            Self::Config { .. } | Self::Other { .. } => None,
        }
    }

    pub(crate) fn config(message: impl Into<String>) -> Self {
        Self::Config {
            message: message.into(),
        }
    }

    pub(super) fn from_status(status: Status, address: Option<&str>) -> Self {
        let reason = reason_of(&status);
        let (code, message) = (status.code(), status.message().to_owned());
        // tonic reports a broken connection with any of these codes, depending on where it broke.
        let is_broken = status.source().is_some()
            || matches!(
                code,
                Code::Unavailable | Code::Unknown | Code::Internal | Code::Cancelled
            );
        match reason {
            Some(Reason::RateLimited) => Self::RateLimited {
                retry_after: status
                    .get_details_retry_info()
                    .and_then(|info| info.retry_delay)
                    .unwrap_or_default(),
                message,
            },
            Some(_) if code == Code::Unavailable => Self::Unavailable { reason, message },
            Some(reason) => Self::Rejected { reason, message },
            None if is_broken => {
                let at = address.map(|address| format!(" at {address}"));
                let message = format!(
                    "cannot reach the server{} ({}): check that it is running, and the address and TLS settings",
                    at.unwrap_or_default(),
                    status.source().map_or(message, root_cause),
                );
                Self::Unavailable { reason, message }
            }
            None => Self::Other { code, message },
        }
    }
}

/// Returns the reason that a server gave, if this version knows it.
pub(super) fn reason_of(status: &Status) -> Option<Reason> {
    let info = status.get_details_error_info();
    info.filter(|info| info.domain == ERROR_DOMAIN)
        .and_then(|info| Reason::from_name(&info.reason))
}

/// Returns the status that a request in a batch would have had as a call of its own.
pub(super) fn status_of(error: CallError) -> Status {
    let details = ErrorDetails::with_error_info(error.reason, ERROR_DOMAIN, []);
    Status::with_error_details(error.code.into(), error.message, details)
}

/// Returns the innermost error's message, because the outer ones only say "transport error".
pub(super) fn root_cause(mut error: &(dyn StdError + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
