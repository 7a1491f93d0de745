//! Converts a command's exit status and output into a task's value or error.

use std::{
    process::ExitStatus,
    time::{Duration, SystemTime},
};

use crate::{
    client::{Payload, TaskError},
    provider,
};

/// The exit code that reports a throttle. It is `EX_TEMPFAIL` in sysexits.h.
const THROTTLED: i32 = 75;

pub fn to_outcome(
    status: ExitStatus,
    mut stdout: Vec<u8>,
    stderr: &[u8],
) -> Result<Payload, TaskError> {
    if status.success() {
        stdout.pop_if(|last| *last == b'\n');
        return Ok(String::from_utf8(stdout)
            .map_or_else(|raw| Payload::Bytes(raw.into_bytes()), Payload::Text));
    }
    let stderr = String::from_utf8_lossy(stderr);
    let error = TaskError::new(error_type(status), stderr.trim());
    match retry_after(&stderr, SystemTime::now()) {
        Some(pause) if status.code() == Some(THROTTLED) => Err(error.retry_after(pause)),
        _ => Err(error),
    }
}

fn error_type(status: ExitStatus) -> String {
    #[cfg(unix)]
    if let Some(signal) = std::os::unix::process::ExitStatusExt::signal(&status) {
        return format!("signal:{signal}");
    }
    format!("exit:{}", status.code().unwrap_or_default())
}

/// Parses the last line of stderr as a Retry-After header. Any letter case and line ending is
/// accepted, so that a command can copy the header straight from an HTTP response.
fn retry_after(stderr: &str, now: SystemTime) -> Option<Duration> {
    let (name, value) = stderr.trim_end().lines().last()?.split_once(':')?;
    provider::retry_after(name, value, now)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_line_sets_the_pause() {
        let now = httpdate::parse_http_date("Wed, 21 Oct 2026 07:28:00 GMT").unwrap();
        for (stderr, millis) in [
            ("busy\nretry-after: 2\n", Some(2000)),
            ("Retry-After:0.25\r\n\n", Some(250)),
            ("retry-after: Wed, 21 Oct 2026 07:28:30 GMT", Some(30_000)),
            ("retry-after: Wed, 21 Oct 2026 07:00:00 GMT", Some(0)),
            ("retry-after: 0m1.5s", Some(1500)),
            ("retry-after-ms: 40", Some(40)),
            ("date: Wed, 21 Oct 2026 07:28:30 GMT", None),
            ("retry-after: 2\nbusy", None),
            ("retry-after: -1", None),
            ("retry-after: nan", None),
            ("", None),
        ] {
            assert_eq!(
                retry_after(stderr, now),
                millis.map(Duration::from_millis),
                "{stderr}"
            );
        }
    }
}
