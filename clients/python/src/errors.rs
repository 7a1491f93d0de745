//! Creates the exceptions of `_errors.py`.
//!
//! PyO3 builds an exception only when it is raised. Until then it holds no Python object, so
//! futures may create and drop these.

use std::any::Any;

use paceline::{Reason, client};
use pyo3::{PyErr, exceptions::PyValueError, import_exception};

import_exception!(paceline._errors, Error);
import_exception!(paceline._errors, InvalidRequest);
import_exception!(paceline._errors, RateLimited);
import_exception!(paceline._errors, Rejected);
import_exception!(paceline._errors, Unavailable);
import_exception!(paceline._errors, Unusable);

/// Converts an error of the Rust client.
pub fn from_client(error: client::Error) -> PyErr {
    let (message, reason) = (error.to_string(), error.reason().map(Reason::as_str));
    match error {
        client::Error::Config { .. } => PyValueError::new_err(message),
        client::Error::Unavailable { .. } => Unavailable::new_err((message, reason)),
        client::Error::RateLimited { retry_after, .. } => {
            RateLimited::new_err((message, retry_after.as_secs_f64()))
        }
        client::Error::Rejected {
            reason: Reason::InvalidRequest,
            ..
        } => InvalidRequest::new_err((message, reason)),
        client::Error::Rejected { .. } => Rejected::new_err((message, reason)),
        _ => Error::new_err((message, reason)),
    }
}

/// Returns the error that the server would give for a bad argument.
pub fn invalid(error: impl ToString) -> PyErr {
    InvalidRequest::new_err((error.to_string(), Reason::InvalidRequest.as_str()))
}

/// Returns the error for an object that is closed, or that belongs to another process.
pub fn unusable(message: impl Into<String>) -> PyErr {
    Unusable::new_err((message.into(),))
}

pub fn closed() -> PyErr {
    unusable("the client is closed: create another")
}

/// Converts a panic to an ordinary exception, which fails one call and not the whole program.
pub fn from_panic(panic: &(dyn Any + Send)) -> PyErr {
    let text = (panic.downcast_ref::<&str>().copied())
        .or_else(|| panic.downcast_ref::<String>().map(String::as_str))
        .unwrap_or("no message");
    Error::new_err((format!(
        "paceline's native module panicked ({text}): please report this bug"
    ),))
}
