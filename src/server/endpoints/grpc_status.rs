//! The one place where faults become gRPC statuses.

use std::fmt::Display;

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::{
    fault::{ERROR_DOMAIN, Fault, Reason},
    proto::CallError,
};

pub fn code(reason: Reason) -> Code {
    match reason {
        Reason::InvalidRequest | Reason::ExceedsCapacity | Reason::LeaseRequired => {
            Code::InvalidArgument
        }
        Reason::NoLimit | Reason::NoSuchJob => Code::NotFound,
        Reason::RateLimited | Reason::ServerFull => Code::ResourceExhausted,
        Reason::JobTimeout => Code::DeadlineExceeded,
        Reason::TooManyErrors | Reason::JobCancelled | Reason::LeaseReleased => Code::Aborted,
        Reason::NoWorker | Reason::NoJobStore => Code::FailedPrecondition,
        Reason::JobExists => Code::AlreadyExists,
        Reason::JobDamaged => Code::DataLoss,
        Reason::ShuttingDown | Reason::StoreUnavailable | Reason::HeartbeatMissed => {
            Code::Unavailable
        }
        Reason::BadToken => Code::Unauthenticated,
        Reason::NotPermitted | Reason::KeyDenied => Code::PermissionDenied,
    }
}

impl From<Fault> for Status {
    fn from(fault: Fault) -> Self {
        let mut details = ErrorDetails::with_error_info(fault.reason.as_str(), ERROR_DOMAIN, []);
        if fault.retry_after.is_some() {
            details.set_retry_info(fault.retry_after);
        }
        Self::with_error_details(code(fault.reason), fault.message, details)
    }
}

impl From<Fault> for CallError {
    fn from(fault: Fault) -> Self {
        Self {
            code: code(fault.reason).into(),
            reason: fault.reason.as_str().into(),
            message: fault.message,
        }
    }
}

/// Returns the matching fault if this status is tonic's error for a message that it cannot decode.
pub fn decode_fault(status: &Status) -> Option<Fault> {
    match status.code() {
        Code::OutOfRange => Some(too_large(status.message())),
        Code::Internal => Some(malformed(status.message())),
        _ => None,
    }
}

pub fn too_large(cause: impl Display) -> Fault {
    Fault::invalid(format!(
        "cannot read the request ({cause}): send less in one message"
    ))
}

pub fn malformed(cause: impl Display) -> Fault {
    Fault::invalid(format!(
        "cannot read the request ({cause}): send one whole message, of the type that paceline.proto defines"
    ))
}
