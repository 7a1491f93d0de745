//! The configuration file, its reloads, and `paceline check`.

mod max_buckets;
mod overrides;

use std::{fs, path::Path};

use paceline::server::{Config, Options};

use super::{
    fixture::{Fixture, LIMITS, claims, with_clients},
    grpc_client::Caller,
};
use crate::support::paceline;

const EXAMPLE: &str = include_str!("../../../../paceline.example.toml");

/// Runs paceline, and returns its exit code and everything that it printed.
fn run(args: &[&str], config: &str) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("paceline.toml"), config).unwrap();
    let mut command = paceline();
    for name in ["CRAWLER_TOKEN", "OPERATOR_TOKEN"] {
        command.env(name, format!("the-secret-in-{name}"));
    }
    let output = command.args(args).current_dir(&folder).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat());
    (output.status.code().unwrap(), text.unwrap())
}

#[test]
fn the_example_with_its_clients_prints_what_the_docs_show() {
    let (limits, clients) = EXAMPLE.split_at(EXAMPLE.find("# [[clients]]").unwrap());
    let whole = format!("{limits}{}", format!("\n{clients}").replace("\n# ", "\n"));
    let docs = include_str!("../../../../docs/configuration.md");
    for args in [
        "check paceline.toml",
        "check paceline.toml --key user/premium/ada --key other",
    ] {
        let (code, printed) = run(&Vec::from_iter(args.split(' ')), &whole);
        assert_eq!(code, 0);
        assert!(
            docs.contains(&format!("$ paceline {args}\n{printed}")),
            "{printed}"
        );
    }
}

#[test]
fn every_limit_in_the_tables_of_the_limits_page_is_valid() {
    let rows = include_str!("../../../../docs/limits.md").lines();
    let quoted =
        (rows.filter(|row| row.starts_with('|'))).flat_map(|row| row.split('`').skip(1).step_by(2));
    let rates = Vec::from_iter(quoted.filter(|text| text.starts_with(char::is_numeric)));
    assert!(rates.len() > 20);
    let limit = |(key, rate)| format!("[[limits]]\nkey = '{key}'\nrate = '{rate}'\n");
    let config = String::from_iter(rates.iter().enumerate().map(limit));
    let (code, printed) = run(&["check", "paceline.toml"], &config);
    assert_eq!(code, 0, "{printed}");
}

#[test]
fn a_bad_file_fails_check_and_serve_with_its_line_number() {
    let serve = ["serve", "--listen=127.0.0.1:0", "--config=paceline.toml"];
    for args in [&["check", "paceline.toml"][..], &serve] {
        let (code, printed) = run(args, &format!("{LIMITS}burst = 3"));
        assert_eq!(code, 2);
        assert!(
            printed.contains("paceline.toml:5: unknown field \"burst\""),
            "{printed}"
        );
    }
    assert_eq!(run(&["check", "missing.toml"], "").0, 2);
}

#[tokio::test]
async fn the_example_limits_keys_as_its_comments_say() {
    let fixture = Fixture::start(EXAMPLE, &[]).await;
    let root = fixture.root();
    for (key, capacity) in [
        ("user/a", "100"),
        ("user/premium/a", "200"),
        ("host/a", "1"),
        ("export/a", "2"),
    ] {
        assert_eq!(fixture.bucket(key).await["limit"]["capacity"], capacity);
    }
    let shadowed = root
        .call("TryConsume", claims("search/a", 51))
        .await
        .unwrap();
    assert!(shadowed["allowed"] == true && shadowed["buckets"][0]["exceeded"] == true);
    assert!(
        fixture
            .bucket("user/healthcheck")
            .await
            .get("limit")
            .is_none()
    );
    let denied = root.call("TryConsume", claims("user/banned/a", 1)).await;
    assert_eq!(denied.unwrap_err(), "KEY_DENIED");
}

#[tokio::test]
async fn a_reload_reaches_waiters_and_a_bad_file_changes_nothing() {
    let fixture = Fixture::start(LIMITS, &[]).await;
    fixture
        .root()
        .call("TryConsume", claims("k", 5))
        .await
        .unwrap();
    let mut waiter = fixture.root().start("Acquire", claims("k", 1));
    fixture.await_waiters(1).await;

    fixture.expect_log("paceline.toml:1: unclosed", || fixture.save("[[limits"));
    fixture.expect_log("it is empty", || fixture.save(""));
    fixture.expect_log("cannot read it", || {
        fs::remove_file(&fixture.config).unwrap()
    });
    assert_eq!(fixture.remaining("another").await, 5);
    fixture.await_waiters(1).await;

    fs::write(&fixture.config, LIMITS.replace("1/day", "100")).unwrap();
    assert_eq!(
        waiter.next().await.unwrap()["buckets"][0]["limit"]["rate"],
        100.0
    );
}

#[cfg(unix)]
#[tokio::test]
async fn a_swapped_symlink_and_sighup_reload() {
    let fixture = Fixture::start(LIMITS, &[]).await;
    let beside = |name: &str| fixture.config.with_file_name(name);
    let point = |link: &Path, target: &str| {
        std::os::unix::fs::symlink(target, beside("link")).unwrap();
        fs::rename(beside("link"), link).unwrap();
    };
    for capacity in ["7", "8"] {
        fs::create_dir(beside(capacity)).unwrap();
        fs::write(beside(capacity).join("file"), LIMITS.replace('5', capacity)).unwrap();
    }
    point(&beside("data"), "7");
    fixture.expect_log("reloaded", || point(&fixture.config, "data/file"));
    assert_eq!(fixture.remaining("k").await, 7);
    fixture.expect_log("reloaded", || point(&beside("data"), "8"));
    assert_eq!(fixture.remaining("k").await, 8);
    fixture.expect_log("reloaded", || fixture.server.process.signal("HUP"));
}

#[tokio::test]
async fn an_embedding_program_passes_its_configuration_as_text() {
    let start = async |text: String| {
        let mut options = Options::default();
        options.config = Some(Config::Text(text));
        paceline::server::Server::start(options).await
    };
    let error = start("[[limits]]".into()).await.err().unwrap();
    assert!(error.to_string().contains(":1: key is missing"));

    let server = start(with_clients(&[])).await.unwrap();
    let mut caller = Caller {
        channel: server.channel(),
        authorization: None,
    };
    let refusal = caller.call("TryConsume", claims("k", 1)).await;
    assert_eq!(refusal.unwrap_err(), "BAD_TOKEN");
    caller.authorization = Some("Bearer root".into());
    let grant = caller.call("TryConsume", claims("k", 1)).await;
    assert_eq!(grant.unwrap()["buckets"][0]["remaining"], 4.0);
}
