//! Envoy's rate limit service, alone and behind a real Envoy.

mod charge_always;
mod full_store;
mod kinds;
mod long_keys;
mod real_envoy;

use std::net::TcpListener;

use serde_json::{Value, json};

use super::fixture::{Fixture, LIMITS};
use crate::support::http;

const CONFIG: &str = "limits = [
  { key = 'd/user=*', rate = '1/day', capacity = 5 },
  { key = 'd/trial=*', rate = '1/day', shadow = true },
  { key = 'd/user=boss', unlimited = true },
  { key = 'd/user=banned', deny = true },
]";

/// Builds a descriptor. `entry` is `KEY=VALUE`, and `more` has the descriptor's other fields.
fn descriptor(entry: &str, mut more: Value) -> Value {
    let (key, value) = entry.split_once('=').unwrap();
    more["entries"] = json!([{"key": key, "value": value}]);
    more
}

fn costing(entry: &str, hits: u64) -> Value {
    descriptor(entry, json!({"hitsAddend": hits}))
}

async fn should_rate_limit(fixture: &Fixture, descriptors: &[Value]) -> Value {
    let request = json!({"domain": "d", "descriptors": descriptors});
    fixture
        .root()
        .call("ShouldRateLimit", request)
        .await
        .unwrap()
}

/// Returns each descriptor's code, with the tokens left if it has a bucket.
async fn statuses(fixture: &Fixture, descriptors: &[Value]) -> String {
    let answer = should_rate_limit(fixture, descriptors).await;
    let show = |status: &Value| {
        let left = status["limitRemaining"].as_u64().unwrap_or(0);
        let left = status.get("currentLimit").map(|_| format!(" {left}"));
        format!(
            "{}{}",
            status["code"].as_str().unwrap(),
            left.unwrap_or_default()
        )
    };
    let shown = Vec::from_iter(answer["statuses"].as_array().unwrap().iter().map(show)).join(", ");
    assert_eq!(
        answer["overallCode"],
        if shown.contains("OVER") {
            "OVER_LIMIT"
        } else {
            "OK"
        }
    );
    shown
}

/// Returns the value of a series, which is named without the `paceline_` prefix.
fn metric(fixture: &Fixture, series: &str) -> u64 {
    let text = http::request(&fixture.server.http_address(), "GET /metrics", &[], "").body;
    let prefix = format!("paceline_{series} ");
    let value = text.lines().find_map(|line| line.strip_prefix(&prefix));
    value.expect(series).parse().unwrap()
}

/// Returns the seconds of the answer's Retry-After, if it has one.
async fn retry_after(fixture: &Fixture, descriptors: &[Value]) -> Option<u64> {
    let answer = should_rate_limit(fixture, descriptors).await;
    answer["responseHeadersToAdd"][0]["value"]
        .as_str()?
        .parse()
        .ok()
}

#[tokio::test]
async fn descriptors_are_claimed_together_or_not_at_all() {
    let fixture = Fixture::start(CONFIG, &[]).await;
    let (a, b) = (
        |hits| costing("user=a", hits),
        |hits| costing("user=b", hits),
    );
    let one = |entry| descriptor(entry, json!({}));
    let refund = |hits: u64| {
        descriptor(
            "user=a",
            json!({"hitsAddend": hits, "isNegativeHits": true}),
        )
    };
    for (descriptors, expected) in [
        (
            vec![one("user=a"), one("other=x"), one("user=boss")],
            "OK 4, OK, OK",
        ),
        (vec![one("other=x")], "OK"),
        (vec![a(5), b(1)], "OVER_LIMIT 4, OK 5"),
        (vec![a(1), one("user=banned")], "OK 4, OVER_LIMIT"),
        (vec![a(1), b(6)], "OK 4, OVER_LIMIT 5"),
        (vec![b(u64::MAX), b(u64::MAX)], "OVER_LIMIT 5, OVER_LIMIT 5"),
        (vec![b(3), b(3)], "OVER_LIMIT 5, OVER_LIMIT 5"),
        (
            vec![a(2), a(2), costing("trial=a", u64::MAX)],
            "OK 0, OK 0, OK 1",
        ),
        (vec![a(0)], "OK 0"),
        (vec![refund(2), b(1)], "OK 2, OK 4"),
        (vec![refund(u64::MAX)], "OK 5"),
    ] {
        assert_eq!(
            statuses(&fixture, &descriptors).await,
            expected,
            "{descriptors:?}"
        );
    }
    let request = json!({"domain": "d", "hitsAddend": 3, "descriptors": [one("user=a"), b(1)]});
    fixture
        .root()
        .call("ShouldRateLimit", request)
        .await
        .unwrap();
    assert_eq!(
        (
            fixture.remaining("d/user=a").await,
            fixture.remaining("d/user=b").await
        ),
        (2, 3)
    );
}

#[tokio::test]
async fn a_descriptors_own_limit_is_an_inline_limit() {
    let fixture = Fixture::start(CONFIG, &[]).await;
    let hourly = |entry, count: u32| {
        [descriptor(
            entry,
            json!({"limit": {"requestsPerUnit": count, "unit": "HOUR"}}),
        )]
    };
    let grant = should_rate_limit(&fixture, &hourly("own=a", 1)).await;
    let limit = json!({"requestsPerUnit": 1, "unit": "HOUR"});
    let status = json!({"code": "OK", "currentLimit": limit, "durationUntilReset": "3600s"});
    assert_eq!(grant, json!({"overallCode": "OK", "statuses": [status]}));
    let header =
        should_rate_limit(&fixture, &hourly("own=a", 1)).await["responseHeadersToAdd"][0].take();
    assert_eq!(header["key"], "retry-after");
    assert!((3500..=3600).contains(&header["value"].as_str().unwrap().parse::<u32>().unwrap()));

    assert_eq!(statuses(&fixture, &hourly("own=b", 0)).await, "OVER_LIMIT");
    assert_eq!(statuses(&fixture, &hourly("user=a", 0)).await, "OK 4");
    fixture.reconfigure("inline_limits = false");
    assert_eq!(statuses(&fixture, &hourly("own=a", 1)).await, "OK");
}

#[tokio::test]
async fn a_descriptors_own_limit_wins_over_an_overridable_one() {
    let config = "inline_limits = false
      limits = [
        { key = 'd/user=*', rate = '1/day', capacity = 5, overridable = true },
        { key = 'd/trial=*', rate = '1/day', overridable = true, shadow = true },
      ]";
    let fixture = Fixture::start(config, &[]).await;
    let daily = |entry, count: u32| {
        descriptor(
            entry,
            json!({"limit": {"requestsPerUnit": count, "unit": "DAY"}}),
        )
    };
    for (descriptors, expected) in [
        (
            vec![daily("user=a", 100), costing("user=b", 1)],
            "OK 99, OK 4",
        ),
        (vec![daily("user=c", 1)], "OK 0"),
        (vec![daily("user=c", 1)], "OVER_LIMIT 0"),
        (vec![daily("user=d", 0)], "OVER_LIMIT"),
        (
            vec![costing("user=e", 3), daily("user=e", 2)],
            "OVER_LIMIT 2, OVER_LIMIT 2",
        ),
        (vec![daily("trial=a", 9), daily("trial=b", 0)], "OK 8, OK 0"),
        (vec![costing("user=a", 1)], "OK 4"),
    ] {
        assert_eq!(
            statuses(&fixture, &descriptors).await,
            expected,
            "{descriptors:?}"
        );
    }
}

#[tokio::test]
async fn descriptors_that_match_no_limit_are_counted_in_one_series() {
    let fixture = Fixture::start(CONFIG, &[]).await;
    let own = descriptor(
        "own=a",
        json!({"limit": {"requestsPerUnit": 9, "unit": "DAY"}}),
    );
    let matched = [costing("user=a", 1), costing("user=boss", 1), own];
    statuses(&fixture, &matched).await;
    assert_eq!(metric(&fixture, "envoy_unmatched_descriptors_total"), 0);

    statuses(&fixture, &[costing("usr=a", 1), costing("user=a", 1)]).await;
    let mistyped = json!({"domain": "e", "descriptors": [costing("user=a", 1)]});
    (fixture.root().call("ShouldRateLimit", mistyped).await).unwrap();
    assert_eq!(metric(&fixture, "envoy_unmatched_descriptors_total"), 2);
}

#[tokio::test]
async fn parts_are_escaped_and_malformed_descriptors_are_refused() {
    let fixture = Fixture::start(LIMITS, &[]).await;
    let request = |domain: &str, one: Value| json!({"domain": domain, "descriptors": [one]});
    let entries = json!([{"key": "k=", "value": "a/b=%2F é"}, {"key": "blank"}]);
    let escaped = request("d/", json!({"entries": entries}));
    fixture
        .root()
        .call("ShouldRateLimit", escaped)
        .await
        .unwrap();
    assert_eq!(
        fixture.remaining("d%2F/k%3D=a%2Fb%3D%252F é/blank=").await,
        4
    );

    for malformed in [
        json!({"domain": "d"}),
        json!({"domain": "d", "descriptors": vec![costing("k=v", 0); 33]}),
        request("", costing("k=v", 1)),
        request("d", json!({})),
        request("d", costing("=v", 1)),
        request(
            "d",
            descriptor("k=v", json!({"limit": {"requestsPerUnit": 1}})),
        ),
    ] {
        let answer = fixture.root().call("ShouldRateLimit", malformed).await;
        assert_eq!(answer.unwrap_err(), "INVALID_REQUEST");
    }
}

#[tokio::test]
async fn a_denied_key_is_refused_while_the_store_is_down() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let store = format!("--store=redis://{}", silent.local_addr().unwrap());
    let fixture = Fixture::start(CONFIG, &[&store]).await;
    let [limited, banned, free] = ["user=a", "user=banned", "other=x"].map(|one| costing(one, 1));
    let request = json!({"domain": "d", "descriptors": [limited]});
    let answer = fixture.root().call("ShouldRateLimit", request).await;
    assert_eq!(answer.unwrap_err(), "STORE_UNAVAILABLE");
    assert_eq!(
        statuses(&fixture, &[limited, banned]).await,
        "OK, OVER_LIMIT"
    );
    assert_eq!(statuses(&fixture, &[free]).await, "OK");
}
