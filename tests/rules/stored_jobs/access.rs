//! Who may use a job, and the scopes that it runs under.

use std::path::PathBuf;

use paceline::server::Config;

use super::support::*;

/// Each client's token is its name, and `a2` is another token of `a`.
fn clients(scopes_of_a: &str) -> String {
    let table = |name, token, scopes: &str| format!("{}{scopes}\n", client_table(name, token));
    [
        table("a", "a", scopes_of_a),
        table("a", "a2", scopes_of_a),
        table("b", "b", "submit = ['*']"),
        table("root", "root", "admin = true"),
    ]
    .concat()
}

/// The jobs run on the demo worker, which needs no token.
async fn start(config: Config) -> Fixture {
    Fixture::start_with(|options| (options.config, options.demo) = (Some(config), true)).await
}

fn echo() -> JobSpec {
    JobSpec {
        handler: "echo".into(),
        ..spec()
    }
}

#[tokio::test(start_paused = true)]
async fn s6_only_the_owner_and_an_admin_may_use_a_job() {
    let jobs = start(Config::Text(clients("submit = ['echo']"))).await;
    let [owner, same_name, other, admin] = ["a", "a2", "b", "root"].map(|token| jobs.caller(token));
    assert_eq!(
        failure(owner.send(request("j", spec(), items(1))).await),
        "PermissionDenied NOT_PERMITTED"
    );
    owner.submit(echo(), items(1)).await;
    other
        .send(request("other", echo(), items(1)))
        .await
        .unwrap();
    let refusals = [
        failure(other.send(request("j", echo(), items(1))).await),
        failure(other.get("j").await),
        failure(other.read(results("", false)).await),
        failure(other.stop().await),
        failure(other.resume(true).await),
        failure(other.delete().await),
    ];
    assert_eq!(refusals, ["PermissionDenied NOT_PERMITTED"; 6]);
    assert_eq!(failure(jobs.get("j").await), "Unauthenticated BAD_TOKEN");

    assert_eq!(same_name.follow(false).await.indexes(), [0]);
    assert_eq!(same_name.list(0, "").await.unwrap().0, ["j"]);
    let (newest, token) = admin.list(1, "").await.unwrap();
    assert_eq!(newest, ["other"]);
    assert_eq!(
        admin.list(1, &token).await.unwrap(),
        (vec!["j".into()], String::new())
    );
    assert_eq!(
        failure(admin.list(1, "x").await),
        "InvalidArgument INVALID_REQUEST"
    );
    admin.delete().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn s4_s6_a_job_runs_under_its_owners_scopes_and_stops_when_it_loses_them() {
    let folder = tempfile::tempdir().unwrap();
    let path: PathBuf = folder.path().join("paceline.toml");
    let configure = |scopes| std::fs::write(&path, clients(scopes)).unwrap();
    configure("submit = ['echo']\nkeys = ['own']");
    let jobs = start(Config::File(path.clone())).await;
    let (owner, admin) = (jobs.caller("a"), jobs.caller("root"));
    let claiming = |key| item(text(key), &[limited(key, "1/minute")]);
    owner
        .submit(echo(), ["foreign", "own", "own"].map(claiming).into())
        .await;
    sleep(100).await;

    configure("keys = ['own']");
    let read = admin.follow(true).await;
    assert_eq!(
        (read.job.stop_reason.as_str(), read.indexes()),
        ("NOT_PERMITTED", vec![0, 1])
    );
    assert_eq!(read.results[0].error().unwrap().reason, "NOT_PERMITTED");
    assert_eq!(
        failure(admin.resume(false).await),
        "PermissionDenied NOT_PERMITTED"
    );

    configure("submit = ['echo', 'sleep']\nkeys = ['own']");
    sleep(2000).await;
    admin.resume(true).await.unwrap();
    assert_eq!(owner.follow(true).await.failed_indexes(), [0]);
}
