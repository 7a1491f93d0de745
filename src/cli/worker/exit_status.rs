//! Converts a command's exit status and output into a task's value or error.

use std::{process::ExitStatus, time::SystemTime};

use super::retry_after;
use crate::{
    client::{Payload, TaskError},
    fault::Quoted,
};

/// The exit code that reports a throttle. It is `EX_TEMPFAIL` in sysexits.h.
const THROTTLED: i32 = 75;

/// `permanent` lists the exit codes that must not be retried.
pub fn to_outcome(
    status: ExitStatus,
    mut stdout: Vec<u8>,
    stderr: &[u8],
    permanent: &[u8],
) -> Result<Payload, TaskError> {
    if status.success() {
        stdout.pop_if(|last| *last == b'\n');
        return Ok(String::from_utf8(stdout)
            .map_or_else(|raw| Payload::Bytes(raw.into_bytes()), Payload::Text));
    }
    let stderr = String::from_utf8_lossy(stderr);
    let (stderr, error_type) = (stderr.trim(), error_type(status));
    let error = TaskError::new(&error_type, stderr);
    Err(match status.code() {
        Some(code) if permanent.iter().any(|&it| i32::from(it) == code) => error.permanent(),
        Some(THROTTLED) => match retry_after::find(stderr, SystemTime::now()) {
            None => error,
            Some(Ok(wait)) => error.retry_after(wait),
            Some(Err(value)) => {
                let message = format!(
                    "cannot read {} as a retry-after, so nothing was paused: write seconds, a \
                     duration such as 500ms, or a date\n{stderr}",
                    Quoted(value)
                );
                TaskError::new(error_type, message)
            }
        },
        _ => error,
    })
}

fn error_type(status: ExitStatus) -> String {
    #[cfg(unix)]
    if let Some(signal) = std::os::unix::process::ExitStatusExt::signal(&status) {
        return format!("signal:{signal}");
    }
    format!("exit:{}", status.code().unwrap_or_default())
}
