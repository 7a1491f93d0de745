//! The Prometheus metrics at `/metrics`.

use std::{collections::BTreeMap, fs, process::Command};

use paceline::proto::{AcquireRequest, ResetBucketRequest, TaskError};
use tempfile::TempDir;

use super::{
    manual_streams::{Job, Worker},
    rpc_helpers::{
        LIMITS, acquire, admin, await_status, claim, claim_each, seconds, take, take_from_many,
        take_with_spec,
    },
    stored_jobs::{submit, usage},
};
use crate::support::{Server, eventually, http, redis::Redis, until};

struct MetricsServer {
    server: Server,
    directory: TempDir,
}

impl MetricsServer {
    fn start(config: &str) -> Self {
        let directory = TempDir::new().unwrap();
        let path = |name| directory.path().join(name).display().to_string();
        fs::write(path("config"), config).unwrap();
        let files = ["--config", &path("config"), "--state-file", &path("state")];
        let more = ["--job-store", &path("jobs.db"), "--http-listen=127.0.0.1:0"];
        let server = Server::start(&[&files[..], &more].concat());
        Self { server, directory }
    }

    fn text(&self) -> String {
        let reply = http::request(&self.server.http_address(), "GET /metrics", &[], "");
        assert_eq!(reply.status, 200);
        reply.body
    }

    /// Returns the value of each series, by its name without the `paceline_` prefix.
    fn values(&self) -> BTreeMap<String, f64> {
        let text = self.text();
        let samples = text
            .lines()
            .filter_map(|line| line.strip_prefix("paceline_")?.rsplit_once(' '));
        samples
            .map(|(series, value)| (series.into(), value.parse().unwrap()))
            .collect()
    }

    #[track_caller]
    fn assert_values(&self, expected: &[(&str, u32)]) {
        let values = self.values();
        for &(series, value) in expected {
            assert_eq!(values.get(series), Some(&value.into()), "{series}");
        }
    }

    #[track_caller]
    fn assert_decisions(&self, limit: &str, outcome: &str, count: u32) {
        let series = format!("decisions_total{{limit={limit:?},outcome={outcome:?}}}");
        self.assert_values(&[(&series, count)]);
    }

    fn reload(&self, config: &str, outcome: &str) {
        let draft = self.directory.path().join("draft");
        fs::write(&draft, config).unwrap();
        fs::rename(draft, self.directory.path().join("config")).unwrap();
        let series = format!("config_reloads_total{{outcome={outcome:?}}}");
        eventually(&series, || (self.values()[&series] == 1.0).then_some(()));
    }
}

#[tokio::test]
async fn decisions_are_counted_by_limit_and_the_counts_survive_reloads() {
    let monitored = MetricsServer::start(LIMITS);
    for key in ["user/1", "trial/1", "free", "banned", "inline"].repeat(3) {
        claim_each(&monitored.server, &[key]).await;
    }
    claim_each(&monitored.server, &["user/1", "inline"]).await;
    assert!(take(&monitored.server, "user/1", 0).await);
    monitored.assert_decisions("user/*", "granted", 2);
    monitored.assert_decisions("user/*", "refused", 2);
    monitored.assert_decisions("trial/*", "granted", 1);
    monitored.assert_decisions("trial/*", "shadow_refused", 2);
    monitored.assert_decisions("free", "granted", 3);
    monitored.assert_decisions("banned", "denied", 3);
    monitored.assert_decisions("", "granted", 3);
    monitored.assert_decisions("", "refused", 0);

    monitored.reload("limits = 7", "failed");
    let changed = LIMITS.replace(", shadow = true", "").replace("free", "new");
    monitored.reload(&changed, "succeeded");
    claim_each(&monitored.server, &["trial/1"]).await;
    monitored.assert_decisions("trial/*", "refused", 1);
    monitored.assert_decisions("trial/*", "shadow_refused", 2);
    monitored.assert_decisions("user/*", "granted", 2);
    monitored.assert_decisions("", "granted", 3);
    monitored.assert_decisions("new", "granted", 0);
    assert!(!monitored.text().contains("\"free\""));
}

#[tokio::test]
async fn each_configured_kind_and_the_leases_are_shown() {
    let kinds = [
        ("bucket", "1/day burst 9", 9),
        ("sliding", "8/hour sliding", 8),
        ("fixed", "7/hour fixed", 7),
        ("calendar", "6/year calendar Asia/Tokyo", 6),
        ("concurrent", "5 concurrent", 5),
    ];
    let rate = kinds.map(|(_, spec, _)| spec);
    let monitored = MetricsServer::start(&format!("limits = [{{ key = 'k', rate = {rate:?} }}]"));
    for (kind, spec, count) in kinds {
        let series = format!("limit_capacity{{limit=\"k\",kind={kind:?},spec={spec:?}}}");
        monitored.assert_values(&[(&series, count), ("leases", 0)]);
    }
    for key in ["k", "k", "inline"] {
        assert!(take_with_spec(&monitored.server, key, 2, "9 concurrent").await);
    }
    monitored.assert_values(&[("leases", 3)]);
    let reset = ResetBucketRequest { key: "k".into() };
    let mut admin = admin(&monitored.server).await;
    admin.reset_bucket(reset).await.unwrap();
    monitored.assert_values(&[("leases", 1)]);
}

#[tokio::test]
async fn a_wait_is_counted_once_when_it_ends() {
    let monitored = MetricsServer::start(LIMITS);
    let server = &monitored.server;
    for _ in 0..2 {
        acquire(server, "user/1").await.await.unwrap().unwrap();
    }
    let too_short = AcquireRequest {
        claims: vec![claim("user/1", 1)],
        priority: 0,
        max_wait: seconds(1),
        ..Default::default()
    };
    server.stub().await.acquire(too_short).await.unwrap_err();
    let waiter = acquire(server, "user/1").await;
    await_status(server, |status| status.busiest[0].waiters == 1).await;
    monitored.assert_values(&[("waiters", 1), ("buckets", 1), ("wait_seconds_count", 2)]);

    tokio::time::sleep(std::time::Duration::from_millis(30)).await;
    let reset = ResetBucketRequest {
        key: "user/1".into(),
    };
    admin(server).await.reset_bucket(reset).await.unwrap();
    waiter.await.unwrap().unwrap();
    monitored.assert_decisions("user/*", "granted", 3);
    monitored.assert_decisions("user/*", "refused", 1);
    monitored.assert_values(&[
        ("waiters", 0),
        (r#"wait_seconds_bucket{le="0.025"}"#, 2),
        (r#"wait_seconds_bucket{le="+Inf"}"#, 3),
        ("wait_seconds_count", 3),
    ]);
    assert!(monitored.values()["wait_seconds_sum"] >= 0.03);
}

#[tokio::test]
async fn attempts_and_slots_are_counted_and_no_caller_adds_a_series() {
    let monitored = MetricsServer::start(LIMITS);
    let series = Vec::from_iter(monitored.values().into_keys());
    for prefix in ["user/", "trial/", "inline/"] {
        take_from_many(&monitored.server, prefix, 200).await;
    }
    let mut stub = monitored.server.stub().await;
    let mut worker = Worker::start(&mut stub, "box", vec!["fetch".into()]).await;
    let _job = Job::start(&mut stub, "crawl", 3).await;
    let tasks = worker.receive(2, |message| message.tasks).await;
    let error = TaskError {
        r#type: "Novel".into(),
        ..Default::default()
    };
    worker.answer(&tasks[0], Some(error));
    worker.answer(&tasks[1], None);
    await_status(&monitored.server, |status| status.workers[0].busy == 1).await;
    monitored.assert_values(&[("jobs", 1), ("workers", 1), ("slots", 2), ("slots_busy", 1)]);

    drop(worker);
    await_status(&monitored.server, |status| status.workers.is_empty()).await;
    monitored.assert_values(&[
        (r#"attempts_total{outcome="succeeded"}"#, 1),
        (r#"attempts_total{outcome="failed"}"#, 1),
        (r#"attempts_total{outcome="worker_lost"}"#, 1),
        (r#"state_saves_total{outcome="failed"}"#, 0),
        ("buckets", 600),
    ]);
    assert!(monitored.values()[r#"state_saves_total{outcome="succeeded"}"#] >= 1.0);
    assert_eq!(Vec::from_iter(monitored.values().into_keys()), series);
}

#[tokio::test]
async fn stored_jobs_are_counted_and_a_repeated_submit_is_not() {
    let monitored = MetricsServer::start(LIMITS);
    let server = &monitored.server;
    for (id, items) in [("a", 5), ("a", 5), ("b", 0), ("c", 0)] {
        submit(server, id, "", items).await;
    }
    let mut worker = Worker::start(&mut server.stub().await, "box", vec!["fetch".into()]).await;
    for task in worker.receive(2, |message| message.tasks).await {
        worker.answer(&task, None);
    }
    let are_saved = async || monitored.values()["stored_results_total"] == 2.0;
    until("the results", are_saved).await;
    let status = await_status(server, |status| usage(status) == Some([3, 1, 0])).await;
    let bytes = status.job_store.unwrap().usage.unwrap().bytes;
    monitored.assert_values(&[
        (r#"stored_jobs{state="running"}"#, 1),
        (r#"stored_jobs{state="queued"}"#, 0),
        (r#"stored_jobs{state="idle"}"#, 2),
        ("stored_items_total", 5),
        ("job_store_bytes", bytes as u32),
        ("job_store_errors_total", 0),
        ("job_store_up", 1),
    ]);
    assert_eq!(
        monitored.values()["job_store_max_bytes"],
        10.0 * 1024_f64.powi(3)
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_status_sends_no_request_to_a_store_that_is_down() {
    let mut redis = Redis::start();
    let monitored = MetricsServer {
        server: Server::start(&["--store", &redis.url(), "--http-listen=127.0.0.1:0"]),
        directory: TempDir::new().unwrap(),
    };
    eventually("the store", || {
        (monitored.values()["store_up"] == 1.0).then_some(())
    });
    assert!(take(&monitored.server, "k", 1).await);
    redis.kill();
    eventually("the outage", || {
        (monitored.values()["store_up"] == 0.0).then_some(())
    });

    let errors = monitored.values()["store_errors_total"];
    await_status(&monitored.server, |status| status.busiest.len() == 1).await;
    assert_eq!(monitored.values()["store_errors_total"], errors);
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn promtool_accepts_the_metrics_and_the_documented_alerts() {
    let monitored = MetricsServer::start(
        r#"limits = [
          { key = "a\"} 1\n# TYPE x counter\nx{y=\"", rate = 1 },
          { key = "back\\slash\\n\\", rate = 1 },
          { key = "é\t\r\u0000{*},=", deny = true },
        ]"#,
    );
    acquire(&monitored.server, "k")
        .await
        .await
        .unwrap()
        .unwrap();
    monitored.assert_decisions("back\\slash\\n\\", "granted", 0);
    let (_, alerts) = include_str!("../../../docs/monitoring.md")
        .split_once("```yaml")
        .unwrap();
    let (alerts, _) = alerts.split_once("```").unwrap();
    let metrics = monitored.text();
    for rest in alerts.split("paceline_").skip(1) {
        let name = rest.split(['{', '[', ' ', ')', '\n']).next().unwrap();
        assert!(metrics.contains(&format!("\npaceline_{name}")), "{name}");
    }
    for (kind, text) in [("metrics", &*metrics), ("rules", alerts)] {
        let path = monitored.directory.path().join(kind);
        fs::write(&path, text).unwrap();
        let mut promtool = Command::new("promtool");
        promtool
            .args(["check", kind])
            .stdin(fs::File::open(&path).unwrap());
        let output = promtool
            .args((kind == "rules").then_some(&path))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}
