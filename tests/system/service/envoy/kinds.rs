//! Windows, several limits on a key, and concurrent limits, which Envoy skips.

use serde_json::json;

use super::{costing, retry_after, should_rate_limit, statuses};
use crate::service::{
    fixture::Fixture,
    kinds::{leased, try_consume},
};

#[tokio::test]
async fn a_window_is_reported_with_its_own_count() {
    let cases = [
        ("700/minute sliding", Some("MINUTE")),
        ("700/month fixed", Some("MONTH")),
        ("700/month calendar", Some("MONTH")),
        ("700/day calendar Europe/Paris", Some("DAY")),
        ("700/15m fixed", None),
    ];
    let limit = |(at, (rate, _))| format!("[[limits]]\nkey = 'd/k={at}'\nrate = '{rate}'\n");
    let config = String::from_iter(cases.into_iter().enumerate().map(limit));
    let fixture = Fixture::start(&config, &[]).await;
    for (at, (rate, unit)) in cases.into_iter().enumerate() {
        let answer = should_rate_limit(&fixture, &[costing(&format!("k={at}"), 2)]).await;
        let status = &answer["statuses"][0];
        assert_eq!(status["currentLimit"]["requestsPerUnit"], 700, "{rate}");
        assert_eq!(status["currentLimit"]["unit"].as_str(), unit, "{rate}");
        assert_eq!(status["limitRemaining"], 698, "{rate}");
    }
}

#[tokio::test]
async fn a_refusal_reports_the_limit_with_the_longest_wait() {
    let config = "limits = [
      { key = 'd/user=*', rate = '4/hour sliding; 5/day fixed' },
      { key = 'd/user=banned', deny = true },
    ]";
    let fixture = Fixture::start(config, &[]).await;
    assert_eq!(statuses(&fixture, &[costing("user=a", 3)]).await, "OK 1");
    let (short, long) = (costing("user=a", 2), costing("user=a", 3));
    assert!((3000..=3600).contains(&retry_after(&fixture, &[short]).await.unwrap()));
    for descriptors in [vec![long.clone()], vec![long, costing("user=banned", 1)]] {
        let status = should_rate_limit(&fixture, &descriptors).await["statuses"][0].take();
        let daily = json!({"requestsPerUnit": 5, "unit": "DAY"});
        assert_eq!(status["currentLimit"], daily);
        assert_eq!(status["limitRemaining"], 2);
    }
}

#[tokio::test]
async fn a_concurrent_limit_is_skipped_even_while_its_slots_are_held() {
    let config = "limits = [
      { key = 'd/only=*', rate = '1 concurrent' },
      { key = 'd/both=*', rate = '1 concurrent; 5/hour fixed' },
      { key = 'd/debt=*', rate = '1 concurrent; 5/hour fixed', charge_always = true },
    ]";
    let fixture = Fixture::start(config, &[]).await;
    for key in ["d/only=a", "d/both=a", "d/debt=a"] {
        try_consume(&fixture, leased(key, 1, "held")).await;
    }
    let each = |hits| ["only=a", "both=a", "debt=a"].map(|entry| costing(entry, hits));
    assert_eq!(statuses(&fixture, &each(0)).await, "OK, OK 4, OK 4");
    assert_eq!(statuses(&fixture, &each(3)).await, "OK, OK 1, OK 1");
    let refused = statuses(&fixture, &each(2)).await;
    assert_eq!(refused, "OK, OVER_LIMIT 1, OVER_LIMIT 0");
    let parts = fixture.bucket("d/both=a").await["parts"].take();
    assert_eq!(parts[0]["remaining"], 0.0, "Envoy's calls took no slot");
}
