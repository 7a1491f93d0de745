//! Checks every response in the table that the clients in other languages are tested with too.

use std::time::Duration;

use serde_json::{Value, json};

use super::Signals;

const TABLE: &str = include_str!("../../tests/fixtures/provider-responses.json");

/// Converts to the form of a case's `expect`, which leaves out what the response does not say.
fn to_json(signals: Signals) -> Value {
    let milliseconds = |span: Duration| (span.as_secs_f64() * 1000.0).round() as u64;
    let resets_after = signals.requests.and_then(|left| left.resets_after);
    let mut fields = json!({
        "requests": signals.requests.map(|left| left.count),
        "resets_after_ms": resets_after.map(milliseconds),
        "tokens": signals.tokens,
        "pause_ms": signals.pause.map(milliseconds),
        "spent": signals.is_spent.then_some(true),
    });
    let object = fields.as_object_mut().unwrap();
    object.retain(|_, value| !value.is_null());
    fields
}

#[test]
fn every_response_in_the_table_is_read_as_expected() {
    let table: Value = serde_json::from_str(TABLE).unwrap();
    let now = humantime::parse_rfc3339(table["now"].as_str().unwrap()).unwrap();
    let cases = table["cases"].as_array().unwrap();
    assert!(!cases.is_empty());
    for case in cases {
        let headers = case["headers"].as_object().into_iter().flatten();
        let headers = headers.map(|(name, value)| (name.as_str(), value.as_str().unwrap()));
        let body = match &case["body"] {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            json => json.to_string(),
        };
        let status = case["status"].as_u64().unwrap() as u16;
        let signals = Signals::read(status, headers, body.as_bytes(), now);
        assert_eq!(to_json(signals), case["expect"], "{}", case["name"]);
    }
}
