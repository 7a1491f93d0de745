//! Windows, several limits on a key and leases: in the configuration, over a restart, and in the
//! largest responses.

use serde_json::{Value, json};

use super::fixture::{Fixture, claims, until, with_clients};

/// No window ends within a test, unless it runs over New Year in Tokyo.
pub const KINDS: &str = "limits = [
  { key = 'sliding', rate = '5/hour sliding' },
  { key = 'fixed', rate = '5/hour fixed' },
  { key = 'calendar', rate = '5/year calendar Asia/Tokyo' },
  { key = 'slots', rate = '5 concurrent' },
  { key = 'several', rate = ['1/day burst 9', '7/hour sliding', '5 concurrent'] },
]";
pub const KEYS: [&str; 5] = ["sliding", "fixed", "calendar", "slots", "several"];

/// Returns a request that holds its slots for an hour, under this id.
pub fn leased(key: &str, tokens: u64, id: &str) -> Value {
    let mut request = claims(key, tokens);
    request["lease"] = json!({"id": id, "ttl": "3600s"});
    request
}

pub fn with_spec(key: &str, tokens: u64, spec: &str) -> Value {
    json!({"claims": [{"key": key, "tokens": tokens, "limitSpec": spec}], "lease": {}})
}

pub async fn try_consume(fixture: &Fixture, request: Value) -> Value {
    fixture.root().call("TryConsume", request).await.unwrap()
}

async fn balances(fixture: &Fixture) -> Vec<i64> {
    futures_util::future::join_all(KEYS.map(|key| fixture.remaining(key))).await
}

fn leases(id: &str, key: &str) -> Value {
    json!({"leases": [{"id": id, "ttl": "3600s", "keys": [key]}]})
}

#[tokio::test]
async fn a_reload_keeps_what_was_used_and_reaches_waiters() {
    let fixture = Fixture::start(KINDS, &[]).await;
    for key in KEYS {
        try_consume(&fixture, leased(key, 5, "first")).await;
    }
    let waiters = KEYS.map(|key| fixture.root().start("Acquire", leased(key, 1, key)));
    fixture.await_waiters(5).await;
    fixture.reconfigure(&KINDS.replace("'5", "'7"));
    for mut waiter in waiters {
        waiter.next().await.unwrap();
    }
    assert_eq!(balances(&fixture).await, [1; 5]);

    fixture.reconfigure("limits = [{ key = '*', rate = '3/day fixed' }]");
    assert_eq!(balances(&fixture).await, [3; 5]);
    fixture.reconfigure(KINDS);
    assert_eq!(balances(&fixture).await, [-1; 5]);
}

#[tokio::test]
async fn a_shadow_limit_of_any_kind_never_refuses_and_needs_no_lease() {
    let fixture = Fixture::start(&KINDS.replace(" },", ", shadow = true },"), &[]).await;
    for key in KEYS {
        try_consume(&fixture, leased(key, 5, "first")).await;
        let over = try_consume(&fixture, claims(key, 1)).await;
        assert_eq!(over["allowed"], true, "{key}");
        assert_eq!(over["buckets"][0]["exceeded"], true, "{key}");
    }
}

#[tokio::test]
async fn an_override_of_another_kind_outlasts_a_reload_and_mints_nothing() {
    let config = "limits = [{ key = '*', rate = '5/hour sliding', overridable = true }]";
    let fixture = Fixture::start(config, &[]).await;
    let take = async |request| try_consume(&fixture, request).await["buckets"][0].take();
    assert_eq!(take(claims("k", 2)).await["remaining"], 3.0);
    let own = || with_spec("k", 10, "90/day fixed");
    assert_eq!(take(own()).await["remaining"], 80.0);

    fixture.reconfigure(&config.replace('5', "6"));
    let listed = fixture.root().call("ListBuckets", json!({})).await.unwrap();
    assert_eq!(listed["buckets"][0]["limitSpec"], "90/day fixed");
    assert_eq!(take(claims("k", 1)).await["remaining"], 3.0);
    assert_eq!(take(own()).await["remaining"], 70.0);
}

#[cfg(unix)]
#[tokio::test]
async fn every_kind_and_its_leases_outlast_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let state = format!("--state-file={}", folder.path().join("state").display());
    let restart = async |mut fixture: Fixture, config: &str| {
        fixture.server.process.signal("TERM");
        assert!(fixture.server.process.wait().success());
        Fixture::start(config, &[&state]).await
    };
    let fixture = Fixture::start(KINDS, &[&state]).await;
    for key in KEYS {
        try_consume(&fixture, leased(key, 3, "held")).await;
    }
    let mut brief = with_spec("brief", 1, "1 concurrent");
    brief["lease"]["ttl"] = "1s".into();
    try_consume(&fixture, brief).await;
    let pause = json!({"key": "fixed", "duration": "600s"});
    fixture.root().call("Pause", pause).await.unwrap();

    // The limits leave their keys for one run of the server, which must remember their use.
    let fixture = restart(fixture, "limits = [{ key = 's*', rate = 1000 }]").await;
    assert_eq!(fixture.remaining("slots").await, 1);
    let fixture = restart(fixture, KINDS).await;
    assert_eq!(balances(&fixture).await, [2; 5]);
    assert!(fixture.bucket("fixed").await["pausedFor"].is_string());
    until("the brief lease to expire", async || {
        try_consume(&fixture, with_spec("brief", 1, "1 concurrent")).await["allowed"] == true
    })
    .await;

    let repeat = try_consume(&fixture, leased("slots", 3, "held")).await;
    assert_eq!(repeat["lease"]["id"], "held");
    let root = fixture.root();
    let renewed = root.call("RenewLeases", leases("held", "several")).await;
    assert_eq!(renewed.unwrap(), json!({}));
    for key in ["slots", "several"] {
        let released = root.call("ReleaseLeases", leases("held", key)).await;
        released.unwrap();
    }
    let fixture = restart(fixture, KINDS).await;
    assert_eq!(balances(&fixture).await, [2, 2, 2, 5, 4]);
}

#[tokio::test]
async fn only_a_leases_own_client_can_renew_or_release_it() {
    let config = with_clients(&[("other", "keys = ['*']")]);
    let config = config.replace("'1/day'\ncapacity = 5", "'5 concurrent'");
    let fixture = Fixture::start(&config, &[]).await;
    try_consume(&fixture, leased("k", 1, "mine")).await;
    let other = fixture.caller("other");
    let renewed = other.call("RenewLeases", leases("mine", "k")).await;
    assert_eq!(renewed.unwrap(), json!({"lostIds": ["mine"]}));
    let released = other.call("ReleaseLeases", leases("mine", "k")).await;
    released.unwrap();
    assert_eq!(fixture.remaining("k").await, 4);
}

/// Returns a batch of 2,000 claims on keys of this length, each with the most limits.
fn largest_batch(key_bytes: usize, lease: Value) -> Value {
    let part = |years| format!("999999999999/{years}years 11months 29days 23h 59m 59s 999999999ns");
    let short = ["1/day", "9/day fixed", "9/day sliding", "9/year calendar"];
    let long = [1, 2, 3].map(|years| part(years) + " burst 999999999999");
    let last = if lease.is_null() {
        "1/h"
    } else {
        "9 concurrent"
    };
    let spec = [short.join(";"), long.join(";"), last.into()].join(";");
    let claim = |number| json!({"key": format!("{number:0key_bytes$}"), "limitSpec": spec});
    let request = |at| json!({"claims": [claim(at), claim(at + 1000)], "lease": lease});
    json!({"requests": Vec::from_iter((0..1000).map(request))})
}

/// Like any gRPC client by default, the test's own rejects a response of over 4 MiB.
#[tokio::test]
async fn the_largest_batch_and_the_largest_page_fit_in_a_message() {
    let fixture = Fixture::start("inline_limits = true", &[]).await;
    let root = fixture.root();
    let too_large = root.call("BatchTryConsume", largest_batch(1024, json!({})));
    assert_eq!(too_large.await.unwrap_err(), "INVALID_REQUEST");

    for (key_bytes, lease, last_parts) in [(1024, Value::Null, Some(8)), (800, json!({}), None)] {
        let batch = root.call("BatchTryConsume", largest_batch(key_bytes, lease));
        let answers = batch.await.unwrap()["answers"].take();
        let responses = Vec::from_iter((0..1000).map(|at| &answers[at]["response"]));
        assert!(responses.iter().all(|it| it["allowed"] == true));
        let parts = |at: usize| {
            responses[at]["buckets"][1]["parts"]
                .as_array()
                .map(Vec::len)
        };
        assert_eq!((parts(0), parts(999)), (Some(8), last_parts));
    }
    let page = root.call("ListBuckets", json!({"pageSize": 1000})).await;
    assert!(page.unwrap()["buckets"][999]["parts"][7].is_object());
}

#[tokio::test]
async fn a_long_list_of_lease_keys_is_refused_and_not_cut_short() {
    let fixture = Fixture::start(KINDS, &[]).await;
    let request =
        |keys| json!({"claims": [{"key": "fixed"}], "lease": {"keys": vec!["key"; keys]}});
    let lease = |keys| json!({"id": "a", "keys": vec!["key"; keys]});
    for (call, request) in [
        ("TryConsume", request(33)),
        (
            "BatchTryConsume",
            json!({"requests": vec![request(32); 1000]}),
        ),
        ("RenewLeases", json!({"leases": vec![lease(1); 20_000]})),
        ("ReleaseLeases", json!({"leases": [lease(30_000)]})),
    ] {
        let answer = fixture.root().call(call, request).await;
        assert_eq!(answer.err().unwrap(), "INVALID_REQUEST", "{call}");
    }
    assert_eq!(fixture.remaining("fixed").await, 5);
}
