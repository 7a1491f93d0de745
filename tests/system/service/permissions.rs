//! Calls every RPC and route with no token, a wrong token and each scope.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::{
    fixture::{Fixture, claims, with_clients},
    grpc_client::{self, Caller},
    http_client::{JSON, fetch},
};

/// Each client is named for the one scope that it has.
const CLIENTS: [(&str, &str); 6] = [
    ("nothing", ""),
    ("keys", "keys = ['own/*']"),
    ("submit", "submit = ['h']"),
    ("work", "work = ['h']"),
    ("admin", "admin = true"),
    ("others", "keys = ['own']\nsubmit = ['hh']\nwork = ['hh']"),
];
const NO_TOKEN: &str = "no token at all";
const ANY_TOKEN: &str = "any token";
/// The client `submit` owns the stored job, and an admin may use it too.
const OWNER: &str = "the job's owner";

/// Lists each endpoint, the scope that it needs, and a valid request.
fn endpoints() -> Vec<(&'static str, &'static str, Value)> {
    let read = || claims("own/a", 0);
    let adjust = || json!({"adjustments": [{"key": "own/a", "tokens": 1}]});
    let pause = || json!({"key": "own/b", "duration": "1s"});
    let leases = || json!({"leases": [{"id": "a", "keys": ["own/a"]}]});
    let descriptor = json!({"domain": "own", "descriptors": [{"entries": [{"key": "k"}]}]});
    let list = || json!({"listServices": ""});
    let stored = || json!({"id": "j"});
    vec![
        ("paceline.v1.Paceline.TryConsume", "keys", read()),
        (
            "paceline.v1.Paceline.BatchTryConsume",
            "keys",
            json!({"requests": [read()]}),
        ),
        ("paceline.v1.Paceline.Acquire", "keys", read()),
        ("paceline.v1.Paceline.Adjust", "keys", adjust()),
        ("paceline.v1.Paceline.Pause", "keys", pause()),
        ("paceline.v1.Paceline.RenewLeases", "keys", leases()),
        ("paceline.v1.Paceline.ReleaseLeases", "keys", leases()),
        (
            "paceline.v1.Paceline.MapJobs",
            "submit",
            json!({"job": {"handler": "h"}}),
        ),
        (
            "paceline.v1.Paceline.Work",
            "work",
            json!({"registration": {"handlers": ["h"]}}),
        ),
        (
            "paceline.v1.StoredJobs.SubmitJob",
            "submit",
            json!({"id": "j", "job": {"handler": "h"}}),
        ),
        ("paceline.v1.StoredJobs.GetJob", OWNER, stored()),
        ("paceline.v1.StoredJobs.ReadResults", OWNER, stored()),
        ("paceline.v1.StoredJobs.StopJob", OWNER, stored()),
        ("paceline.v1.StoredJobs.ResumeJob", OWNER, stored()),
        ("paceline.v1.StoredJobs.DeleteJob", OWNER, stored()),
        (
            "paceline.v1.StoredJobs.ListStoredJobs",
            ANY_TOKEN,
            json!({}),
        ),
        ("paceline.v1.Admin.GetStatus", "admin", json!({})),
        ("paceline.v1.Admin.ListBuckets", "admin", json!({})),
        ("paceline.v1.Admin.ListJobs", "admin", json!({})),
        ("paceline.v1.Admin.ListWorkers", "admin", json!({})),
        (
            "paceline.v1.Admin.ResetBucket",
            "admin",
            json!({"key": "own/a"}),
        ),
        (
            "paceline.v1.Admin.CancelJob",
            "admin",
            json!({"jobId": "JOB"}),
        ),
        (
            "envoy.service.ratelimit.v3.RateLimitService.ShouldRateLimit",
            "keys",
            descriptor,
        ),
        ("grpc.health.v1.Health.Check", NO_TOKEN, json!({})),
        ("grpc.health.v1.Health.Watch", NO_TOKEN, json!({})),
        (
            "grpc.reflection.v1.ServerReflection.ServerReflectionInfo",
            ANY_TOKEN,
            list(),
        ),
        (
            "grpc.reflection.v1alpha.ServerReflection.ServerReflectionInfo",
            ANY_TOKEN,
            list(),
        ),
        ("POST /v1/try-consume", "keys", read()),
        ("POST /v1/acquire", "keys", read()),
        ("POST /v1/adjust", "keys", adjust()),
        ("POST /v1/pause", "keys", pause()),
        ("POST /v1/renew-leases", "keys", leases()),
        ("POST /v1/release-leases", "keys", leases()),
        ("GET /metrics", "admin", Value::Null),
        ("GET /status.json", "admin", Value::Null),
        ("GET /healthz", NO_TOKEN, Value::Null),
        ("GET /", NO_TOKEN, Value::Null),
    ]
}

async fn call_endpoint(
    fixture: &Fixture,
    caller: &Caller,
    endpoint: &str,
    request: Value,
) -> String {
    if !endpoint.contains(' ') {
        let answer = caller.call(endpoint, request).await;
        return answer.map_or_else(
            |reason| reason,
            |answer| {
                answer["answers"][0]["error"]["reason"]
                    .as_str()
                    .unwrap_or("OK")
                    .into()
            },
        );
    }
    let mut headers = vec![JSON];
    headers.extend(
        caller
            .authorization
            .as_deref()
            .map(|value| ("authorization", value)),
    );
    let body = request.as_object().map(|_| request.to_string());
    let reply = fetch(
        &fixture.server.http_address(),
        endpoint,
        &headers,
        &body.unwrap_or_default(),
    )
    .await;
    match (
        reply.status,
        reply.header("www-authenticate"),
        reply.json["reason"].as_str(),
    ) {
        (200, "", None) => "OK".into(),
        (401, "Bearer", Some(reason @ "BAD_TOKEN")) | (403, "", Some(reason @ "NOT_PERMITTED")) => {
            reason.into()
        }
        _ => format!("{reply:?}"),
    }
}

#[tokio::test]
async fn each_endpoint_accepts_only_its_own_scope() {
    let fixture = Fixture::start(&with_clients(&CLIENTS), &["--demo"]).await;
    let owner = Caller {
        authorization: Some("Bearer submit".into()),
        ..fixture.anonymous()
    };
    let mut job = fixture
        .root()
        .start("MapJobs", json!({"job": {"handler": "h"}}));
    let job_id = job.next().await.unwrap()["progress"]["jobId"].take();
    let bad_tokens = [
        None,
        Some("Bearer wrong"),
        Some("Bearer"),
        Some("root"),
        Some("Basic root"),
    ];
    let bad_tokens = bad_tokens.map(|header| (header.map(String::from), None));
    let clients = CLIENTS.map(|(name, _)| (Some(format!("bEARER  {name}")), Some(name)));

    for (endpoint, needs, mut request) in endpoints() {
        if let Some(id) = request.get_mut("jobId") {
            id.clone_from(&job_id);
        }
        for (authorization, name) in bad_tokens.iter().chain(&clients) {
            let expected = match *name {
                _ if needs == NO_TOKEN => "OK",
                None => "BAD_TOKEN",
                Some(name) if [name, ANY_TOKEN].contains(&needs) => "OK",
                Some("submit" | "admin") if needs == OWNER => "OK",
                Some("admin") if endpoint.ends_with("SubmitJob") => "OK",
                Some(_) => "NOT_PERMITTED",
            };
            let caller = Caller {
                authorization: authorization.clone(),
                ..fixture.anonymous()
            };
            if endpoint.contains("StoredJobs") {
                let job = json!({"id": "j", "job": {"handler": "h"}});
                owner.call("SubmitJob", job).await.unwrap();
            }
            let outcome = call_endpoint(&fixture, &caller, endpoint, request.clone()).await;
            assert_eq!(outcome, expected, "{endpoint} with {authorization:?}");
        }
    }
    assert!(!fixture.server.process.stderr().contains("wrong"));
}

#[tokio::test]
async fn the_table_has_every_rpc_that_the_server_lists() {
    let rpcs = endpoints()
        .into_iter()
        .filter(|(endpoint, ..)| !endpoint.contains(' '));
    let tested: BTreeSet<_> = rpcs.map(|(endpoint, ..)| endpoint.to_owned()).collect();
    let described = grpc_client::methods().map(|method| method.full_name().to_owned());
    assert_eq!(tested, described.collect());

    let fixture = Fixture::start(&with_clients(&[]), &[]).await;
    let root = fixture.root();
    let listed = root.call("ServerReflectionInfo", json!({"listServices": ""}));
    let listed = listed.await.unwrap()["listServicesResponse"]["service"].take();
    assert!(listed.as_array().unwrap().len() >= 5);
    for service in listed.as_array().unwrap() {
        let prefix = format!("{}.", service["name"].as_str().unwrap());
        assert!(
            tested.iter().any(|rpc| rpc.starts_with(&prefix)),
            "{prefix}"
        );
    }
}

#[tokio::test]
async fn the_table_has_every_route_that_the_server_lists() {
    let fixture = Fixture::start(&with_clients(&[]), &[]).await;
    let address = fixture.server.http_address();
    let unknown = fetch(&address, "GET /unknown", &[], "").await.json;
    let (_, paths) = (unknown["message"].as_str().unwrap().split_once("one of ")).unwrap();
    let mut served = BTreeSet::new();
    for path in paths.split(", ") {
        let reply = fetch(&address, &format!("UNKNOWN {path}"), &[], "").await;
        let methods = reply
            .header("allow")
            .split(',')
            .filter(|method| *method != "HEAD");
        served.extend(methods.map(|method| format!("{method} {path}")));
    }
    let routes = endpoints()
        .into_iter()
        .filter(|(endpoint, ..)| endpoint.contains(' '));
    assert_eq!(
        served,
        routes.map(|(endpoint, ..)| endpoint.to_owned()).collect()
    );
}
