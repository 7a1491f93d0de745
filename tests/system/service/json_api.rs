//! The JSON API.

use serde_json::{Value, json};

use super::{
    fixture::{Fixture, LIMITS, claims},
    http_client::{JSON, Reply, fetch},
    kinds::{KINDS, leased, with_spec},
};

async fn post(fixture: &Fixture, call: &str, body: Value) -> Reply {
    let (address, target) = (fixture.server.http_address(), format!("POST /v1/{call}"));
    fetch(&address, &target, &[JSON], &body.to_string()).await
}

fn limit_headers(reply: &Reply) -> [&str; 2] {
    ["ratelimit-limit", "ratelimit-remaining"].map(|name| reply.header(name))
}

#[tokio::test]
async fn a_refusal_is_429_with_its_wait_rounded_up() {
    let fixture = Fixture::start(LIMITS, &[]).await;
    let grant = post(&fixture, "try-consume", claims("k", 4)).await;
    assert_eq!((grant.status, &grant.json["allowed"]), (200, &json!(true)));
    assert_eq!(limit_headers(&grant), ["5", "1"]);
    assert_eq!(grant.header("ratelimit-reset"), (4 * 86_400).to_string());
    assert_eq!(grant.header("retry-after"), "");

    let refusal = post(&fixture, "try-consume", claims("k", 2)).await;
    assert_eq!(
        (refusal.status, &refusal.json["allowed"]),
        (429, &json!(false))
    );
    let wait = refusal.json["retryAfter"].as_str().unwrap();
    let wait: f64 = wait.trim_end_matches('s').parse().unwrap();
    assert_eq!(refusal.header("retry-after"), wait.ceil().to_string());
    assert_eq!(limit_headers(&refusal), ["5", "1"]);

    let mut short_wait = claims("k", 2);
    short_wait["max_wait"] = "1s".into();
    let refusal = post(&fixture, "acquire", short_wait).await;
    assert_eq!(
        (refusal.status, &refusal.json["reason"]),
        (429, &json!("RATE_LIMITED"))
    );
    assert!(refusal.header("retry-after").parse::<u32>().unwrap() > 86_000);
    assert_eq!(limit_headers(&refusal), ["5", "1"]);
}

#[tokio::test]
async fn ratelimit_describes_the_bucket_that_refused_and_agrees_with_retry_after() {
    let fixture = Fixture::start("inline_limits = true", &[]).await;
    let claim = |key, tokens, capacity| json!({"key": key, "tokens": tokens, "limit": {"rate": 1, "per": "3600s", "capacity": capacity}});
    let mut request = json!({"claims": [claim("small", 1, 3), claim("large", 60, 100)]});
    let grant = post(&fixture, "try-consume", request.clone()).await;
    assert_eq!(grant.header("ratelimit-policy"), r#""default";q=3;w=10800"#);
    assert_eq!(grant.header("ratelimit"), r#""default";r=2;t=3600"#);

    let tried = post(&fixture, "try-consume", request.clone()).await;
    request["maxWait"] = "1s".into();
    for refusal in [tried, post(&fixture, "acquire", request).await] {
        let state = format!(r#""default";r=40;t={}"#, refusal.header("retry-after"));
        assert_eq!(
            (refusal.status, refusal.header("ratelimit")),
            (429, &*state)
        );
        assert_eq!(
            refusal.header("ratelimit-policy"),
            r#""default";q=100;w=360000"#
        );
    }
}

#[tokio::test]
async fn every_call_reaches_the_buckets_that_grpc_sees() {
    let fixture = Fixture::start(LIMITS, &[]).await;
    assert_eq!(
        limit_headers(&post(&fixture, "acquire", claims("k", 3)).await),
        ["5", "2"]
    );
    post(
        &fixture,
        "adjust",
        json!({"adjustments": [{"key": "k", "tokens": "1"}]}),
    )
    .await;
    assert_eq!(fixture.remaining("k").await, 3);
    let paused = post(&fixture, "pause", json!({"key": "k", "duration": "600s"})).await;
    assert_eq!(paused.json, json!({"pausedFor": "600s"}));
    let refusal = post(&fixture, "try-consume", claims("k", 1)).await;
    assert_eq!((refusal.status, limit_headers(&refusal)), (429, ["5", "0"]));
}

#[tokio::test]
async fn a_waiter_leaves_the_queue_when_its_client_disconnects() {
    let fixture = Fixture::start(LIMITS, &[]).await;
    post(&fixture, "try-consume", claims("k", 5)).await;
    tokio::select! {
        reply = post(&fixture, "acquire", claims("k", 1)) => panic!("{reply:?}"),
        () = fixture.await_waiters(1) => {}
    }
    fixture.await_waiters(0).await;
}

#[tokio::test]
async fn a_lease_is_taken_renewed_and_released() {
    let fixture = Fixture::start(KINDS, &[]).await;
    let without = post(&fixture, "try-consume", claims("slots", 1)).await;
    assert_eq!(
        (without.status, &without.json["reason"]),
        (400, &json!("LEASE_REQUIRED"))
    );

    let grant = post(&fixture, "acquire", with_spec("k", 2, "2 concurrent")).await;
    assert_eq!(limit_headers(&grant), ["2", "0"]);
    let refusal = post(&fixture, "try-consume", with_spec("k", 1, "2 concurrent")).await;
    assert_eq!((refusal.status, refusal.header("retry-after")), (429, "1"));

    let (lease, nothing) = (&grant.json["lease"], json!({}));
    let lost = json!({"lostIds": [lease["id"]]});
    for (call, expected) in [
        ("renew-leases", &nothing),
        ("release-leases", &nothing),
        ("renew-leases", &lost),
    ] {
        let reply = post(&fixture, call, json!({"leases": [lease]})).await;
        assert_eq!((reply.status, &reply.json), (200, expected), "{call}");
    }
    let again = post(&fixture, "try-consume", with_spec("k", 2, "2 concurrent")).await;
    assert_eq!(again.status, 200);
}

#[tokio::test]
async fn a_waiter_whose_lease_is_released_gets_409() {
    let fixture = Fixture::start(KINDS, &[]).await;
    post(&fixture, "try-consume", leased("slots", 5, "first")).await;
    let release = async {
        fixture.await_waiters(1).await;
        let leases = json!({"leases": [{"id": "second", "keys": ["slots"]}]});
        post(&fixture, "release-leases", leases).await
    };
    let wait = post(&fixture, "acquire", leased("slots", 1, "second"));
    let (waited, _) = tokio::join!(wait, release);
    assert_eq!(
        (waited.status, &waited.json["reason"]),
        (409, &json!("LEASE_RELEASED"))
    );
}

#[tokio::test]
async fn a_refused_acquire_describes_the_limit_with_the_longest_wait() {
    let fixture = Fixture::start("inline_limits = true", &[]).await;
    for (key, spec, policy, left) in [
        ("a", "4/hour sliding; 5/day fixed", "q=5;w=86400", "2"),
        (
            "b",
            "9/day fixed; 4 concurrent",
            "q=4;qu=\"concurrent-requests\"",
            "1",
        ),
    ] {
        let mut request = with_spec(key, 3, spec);
        request["lease"]["ttl"] = "3600s".into();
        request["maxWait"] = "0.05s".into();
        assert_eq!(post(&fixture, "acquire", request.clone()).await.status, 200);
        let refusal = post(&fixture, "acquire", request).await;
        assert_eq!(refusal.status, 429);
        assert_eq!(
            refusal.header("ratelimit-policy"),
            format!("\"default\";{policy}")
        );
        let state = format!("\"default\";r={left};t={}", refusal.header("retry-after"));
        assert_eq!(refusal.header("ratelimit"), state);
    }
}

#[tokio::test]
async fn bad_requests_get_a_reason_in_json_and_take_nothing() {
    let config = "[[limits]]\nkey = 'k'\nrate = '1/day'\n[[limits]]\nkey = 'no'\ndeny = true";
    let fixture = Fixture::start(config, &[]).await;
    let address = fixture.server.http_address();
    let try_with = async |target: &str, headers: &[(&str, &str)], body: &str| {
        let reply = fetch(&address, target, headers, body).await;
        assert_eq!(reply.header("access-control-allow-origin"), "");
        let text = |field: &str| reply.json[field].as_str().unwrap_or_default().to_owned();
        format!("{} {} {}", reply.status, text("reason"), text("message"))
    };
    let (call, good) = ("POST /v1/try-consume", claims("k", 1).to_string());
    let claim = |fields: &str| format!(r#"{{"claims": [{{"key": "k", {fields}}}]}}"#);
    for (body, expected) in [
        (String::new(), "400 INVALID_REQUEST cannot read"),
        ("{}".into(), "400 INVALID_REQUEST claims is empty"),
        (format!("{good}{good}"), "trailing characters"),
        ("[".repeat(100_000), "400 INVALID_REQUEST cannot read"),
        (claim(r#""token": 1"#), "unrecognized field name 'token'"),
        (claim(r#""tokens": -1"#), "400 INVALID_REQUEST cannot read"),
        (claim(r#""tokens": 2"#), "400 EXCEEDS_CAPACITY"),
        (
            claim(r#""limit": {"rate": "NaN"}"#),
            "claims[0].limit.rate is NaN",
        ),
        (
            claim(r#""limit": {"rate": 1, "per": "-9223372036854775808s"}"#),
            "400 INVALID_REQUEST",
        ),
        (
            claim(r#""limit": {"rate": 1, "per": "1 minute"}"#),
            "400 INVALID_REQUEST",
        ),
        (claims("no", 1).to_string(), "403 KEY_DENIED"),
        (claims("unknown", 1).to_string(), "404 NO_LIMIT"),
        (" ".repeat(256 * 1024 + 1), "413 INVALID_REQUEST"),
    ] {
        let answer = try_with(call, &[JSON], &body).await;
        assert!(answer.contains(expected), "{answer} is not {expected}");
    }
    for kind in [
        "text/plain",
        "text/plain; application/json",
        "application/x-www-form-urlencoded",
    ] {
        let answer = try_with(call, &[("content-type", kind)], &good).await;
        assert!(answer.starts_with("415 INVALID_REQUEST"), "{answer}");
    }
    assert!(try_with(call, &[], &good).await.starts_with("415"));
    assert!(
        try_with("OPTIONS /v1/acquire", &[], "")
            .await
            .starts_with("405 INVALID")
    );
    assert!(
        try_with("POST /v2", &[JSON], "")
            .await
            .starts_with("404 INVALID")
    );

    let windows = [("content-type", "Application/JSON; charset=utf-8")];
    let answer = try_with(call, &windows, &format!("\u{feff}{good}\r\n")).await;
    assert_eq!(answer.trim(), "200");
}

#[tokio::test]
async fn the_metrics_name_their_format() {
    let fixture = Fixture::start(LIMITS, &[]).await;
    let reply = fetch(&fixture.server.http_address(), "GET /metrics", &[], "").await;
    assert!(
        reply
            .header("content-type")
            .starts_with("text/plain; version=0.0.4")
    );
}
