//! Fuzzes the parsers of rates, durations and the `grpc-timeout` header.

#[expect(clippy::duplicate_mod, reason = "the server's copy is private")]
#[path = "../../src/server/endpoints/grpc/deadline.rs"]
mod deadline;

use std::time::Duration;

use tonic::metadata::MetadataMap;

use crate::bucket::{Limit, MAX_DURATION, Rate, parse_duration};

pub fn rate(text: &str) {
    let parsed = text.parse::<Rate>().ok();
    assert_eq!(text.to_ascii_uppercase().parse().ok(), parsed);
    let Some(rate) = parsed else { return };
    assert!(rate.tokens.is_finite() && rate.tokens > 0.0);
    assert!(!rate.per.is_zero() && rate.per <= MAX_DURATION);
    assert_eq!(rate.to_string().parse(), Ok(rate));

    let Ok(limit) = Limit::new(rate, 1) else {
        return;
    };
    assert_eq!(limit.rate(), rate);
    let tokens = rate.tokens.ceil().min(1e12);
    let exact = rate.per.as_secs_f64() * tokens / rate.tokens;
    let refill = limit.refill_time(tokens as u64).as_secs_f64();
    let is_close = (refill - exact).abs() <= exact * 1e-9 + 2e-9;
    assert!(is_close, "{refill} s for {exact} s");
}

pub fn duration(text: &str) {
    grpc_timeout(text);
    let parsed = parse_duration(text).ok();
    assert_eq!(parse_duration(&text.to_ascii_uppercase()).ok(), parsed);
    let units = [("ms", 1_000_000), ("s", SECOND), ("m", 60 * SECOND)];
    if let Some(plain) = parse_simple(text, &units) {
        assert_eq!(parsed, (plain <= MAX_DURATION).then_some(plain));
    }
    if let Some(span) = parsed {
        assert!(span <= MAX_DURATION);
        let printed = humantime::format_duration(span).to_string();
        assert_eq!(parse_duration(&printed), Ok(span));
    }
}

const SECOND: u64 = 1_000_000_000;

fn grpc_timeout(text: &str) {
    let Ok(header) = text.parse() else { return };
    let mut metadata = MetadataMap::new();
    metadata.insert("grpc-timeout", header);
    let units = [
        ("H", 3600 * SECOND),
        ("M", 60 * SECOND),
        ("S", SECOND),
        ("m", 1_000_000),
        ("u", 1000),
        ("n", 1),
    ];
    // gRPC does not allow a plus sign, but accepting one does no harm.
    let expected = parse_simple(text.strip_prefix('+').unwrap_or(text), &units);
    assert_eq!(deadline::time_left(metadata.as_ref()), expected);
}

/// Parses digits followed by one of `units`, each of which is a name and its nanoseconds.
fn parse_simple(text: &str, units: &[(&str, u64)]) -> Option<Duration> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    let (_, nanos) = units.iter().find(|(name, _)| *name == unit)?;
    Some(Duration::from_nanos(*nanos) * digits.parse().ok()?)
}
