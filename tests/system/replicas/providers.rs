//! Three processes on two replicas keep to a mock provider's quota, by the provider's own count.
//!
//! The share of the allowance that they use depends on the machine, so only `scripts/bench providers`,
//! which runs the same code, holds it to 90%.

use std::process::Command;

use serde_json::Value;

const SECONDS: &str = "3";
/// This only shows that the limit does not hold everything up.
const MIN_PERCENT_USED: f64 = 20.0;

fn assert_keeps_to_quota(kind: &str) {
    let output = Command::new("python3")
        .args(["-B", "-m", "compare.providers", kind, SECONDS])
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/peer-benchmarks"))
        .env("PACELINE_BIN", env!("CARGO_BIN_EXE_paceline"))
        .output()
        .unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{stderr}");
    let figures: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(figures["refused"], 0, "{figures}");
    let used = figures["used"].as_f64().unwrap();
    assert!(used >= MIN_PERCENT_USED, "{figures}\n{stderr}");
}

#[test]
#[ignore = "needs Redis and Python"]
fn a_provider_with_a_sliding_window_refuses_nothing() {
    assert_keeps_to_quota("sliding");
}

#[test]
#[ignore = "needs Redis and Python"]
fn a_provider_with_a_calendar_window_refuses_nothing() {
    assert_keeps_to_quota("calendar");
}

#[test]
#[ignore = "needs Redis and Python"]
fn a_provider_with_a_concurrency_limit_refuses_nothing() {
    assert_keeps_to_quota("concurrent");
}
