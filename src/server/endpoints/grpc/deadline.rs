//! Parses the `grpc-timeout` header.

use std::time::Duration;

use http::HeaderMap;

/// Returns `None` if the call has no deadline, or a malformed one.
pub fn time_left(headers: &HeaderMap) -> Option<Duration> {
    let header = headers.get("grpc-timeout")?.to_str().ok()?;
    let (count, unit) = header.split_at_checked(header.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(count.parse().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unit_is_parsed_and_a_malformed_header_means_no_deadline() {
        let read = |header: &str| {
            let mut headers = HeaderMap::new();
            headers.insert("grpc-timeout", header.parse().unwrap());
            time_left(&headers).map(|left| left.as_secs_f64())
        };
        assert_eq!(
            ["2H", "2M", "2S", "2m", "2u", "2n"].map(read),
            [7200.0, 120.0, 2.0, 2e-3, 2e-6, 2e-9].map(Some)
        );
        assert_eq!(
            ["", "S", "-1S", "2s", "99999999999999999999H"].map(read),
            [None; 5]
        );
    }
}
