//! Exit codes, and the error type that ends a command with one.

use std::{fmt::Display, io};

use crate::{Reason, client::Error};

/// The call was refused, or some item failed.
pub const REFUSED: u8 = 1;
/// Bad usage or input.
pub const USAGE: u8 = 2;
/// The server is unreachable, or the call failed in any other way.
pub const CALL_FAILED: u8 = 3;

/// An exit code and a message for stderr. An empty message is not printed.
#[derive(Debug)]
pub struct Failure {
    pub code: u8,
    pub message: String,
}

impl Failure {
    pub fn usage(message: impl Display) -> Self {
        Self {
            code: USAGE,
            message: message.to_string(),
        }
    }

    /// Converts an error, and adds its [`flag_hint`].
    pub fn with_flag_hint(error: Error) -> Self {
        let hint = flag_hint(error.reason());
        let mut failure = Self::from(error);
        failure.message += hint;
        failure
    }

    pub fn call_failed(message: impl Display) -> Self {
        Self {
            code: CALL_FAILED,
            message: message.to_string(),
        }
    }

    /// Returns a failure that only sets the exit code.
    pub fn silent(code: u8) -> Self {
        Self {
            code,
            message: String::new(),
        }
    }

    /// A closed pipe exits with 0, because readers such as `head` close it on purpose.
    pub fn from_write_error(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::silent(0),
            _ => Self::usage(format!("cannot write the output: {error}")),
        }
    }
}

/// Returns the fix for an error in terms of flags, as the server's message names the API's fields.
pub fn flag_hint(reason: Option<Reason>) -> &'static str {
    match reason {
        Some(Reason::NoLimit) => " (send one with --rate, or with --limit KEY=SPEC)",
        Some(Reason::ExceedsCapacity) => {
            " (--capacity sets it, or `burst` or a window's count in --rate or --limit, unless the server's configuration does)"
        }
        Some(Reason::LeaseRequired) => {
            " (a slot is held while a command runs: use `paceline acquire KEY -- COMMAND`, with --max-wait 0 not to wait)"
        }
        _ => "",
    }
}

/// Makes an error about the token name the flag, in place of the header that the server names.
pub fn name_token_flag(message: &mut String, reason: Option<Reason>) {
    if reason == Some(Reason::BadToken) {
        match message.find("send the header") {
            Some(fix) => message.replace_range(fix.., "pass --token, or set PACELINE_TOKEN"),
            None => *message += " (it comes from --token or PACELINE_TOKEN)",
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match (&error, error.reason()) {
            (Error::Config { .. }, _)
            | (_, Some(Reason::InvalidRequest | Reason::LeaseRequired)) => USAGE,
            (_, Some(Reason::RateLimited | Reason::TooManyErrors)) => REFUSED,
            _ => CALL_FAILED,
        };
        let mut message = error.to_string();
        name_token_flag(&mut message, error.reason());
        Self { code, message }
    }
}
