//! Runs a server with the settings of each Kubernetes manifest and of the systemd unit, and stores a
//! job on it. A temporary folder replaces the volumes.

use std::{fs, path::Path};

use paceline::client::{Client, Text};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::support::{Server, paceline, redis::Redis};

async fn start_and_probe(manifest: &str, root: &Path, variables: &[(&str, &str)]) -> Server {
    let manifest = manifest
        .replace("/etc/paceline", root.to_str().unwrap())
        .replace("/var/lib/paceline", root.to_str().unwrap())
        .replace("0.0.0.0:50051", "127.0.0.1:0")
        .replace("0.0.0.0:8080", "127.0.0.1:0");
    let (_, rest) = manifest.split_once("paceline.toml: |").unwrap();
    for (file, content) in [
        ("config/paceline.toml", rest.split_once("\n---").unwrap().0),
        ("tokens/app", &"a".repeat(64)),
        ("tokens/admin", &"b".repeat(64)),
    ] {
        fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
        fs::write(root.join(file), content).unwrap();
    }
    let flags = (manifest.lines())
        .filter_map(|line| line.trim().strip_prefix("- "))
        .filter(|item| item.starts_with("--"));
    let mut command = paceline();
    for (name, value) in variables {
        assert!(manifest.contains(&format!("- name: {name}\n")));
        command.env(name, value);
    }
    let server = Server::spawn(command.arg("serve").args(flags));

    // Like the kubelet's probe, this sends no token and no service name.
    let mut health = HealthClient::new(server.channel().await);
    let answer = health.check(HealthCheckRequest::default()).await.unwrap();
    assert_eq!(answer.into_inner().status(), ServingStatus::Serving);
    store_job(
        Client::builder(&server.address)
            .token("a".repeat(64))
            .connect()
            .await
            .unwrap(),
    )
    .await;
    server
}

async fn store_job(client: Client) {
    let job = client.job::<Text>("fetch").submit([Text("item".into())]);
    job.await.unwrap();
}

#[tokio::test]
async fn manifest_starts_a_server_that_passes_its_probe() {
    let folder = tempfile::tempdir().unwrap();
    let manifest = include_str!("../../../deploy/kubernetes.yaml");
    let _server = start_and_probe(manifest, folder.path(), &[]).await;
    assert!(folder.path().join("state").exists());
    assert!(folder.path().join("jobs.db").exists());
}

#[tokio::test]
async fn systemd_unit_keeps_stored_jobs_in_its_state_directory() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().to_str().unwrap();
    let unit = include_str!("../../../deploy/paceline.service")
        .replace("/etc/paceline", root)
        .replace("/var/lib/paceline", root);
    fs::write(folder.path().join("paceline.toml"), "inline_limits = true").unwrap();
    let variables =
        (unit.lines()).filter_map(|it| it.strip_prefix("Environment=")?.split_once('='));
    let mut command = paceline();
    let server = Server::spawn(
        command
            .args(["serve", "--listen=127.0.0.1:0"])
            .envs(variables),
    );
    store_job(Client::connect(&server.address).await.unwrap()).await;
    assert!(folder.path().join("jobs.db").exists());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_manifest_starts_a_replica_that_passes_its_probe_and_has_time_to_drain() {
    let (folder, redis) = (tempfile::tempdir().unwrap(), Redis::start());
    let manifest = include_str!("../../../deploy/kubernetes-redis.yaml");
    let store = [("PACELINE_STORE", &*redis.url())];
    let _server = start_and_probe(manifest, folder.path(), &store).await;

    let seconds = |setting| -> u32 {
        let (_, rest) = manifest.split_once(setting).unwrap();
        rest.split(['s', '\n']).next().unwrap().parse().unwrap()
    };
    let needed = seconds(" seconds: ") + seconds("--drain-timeout=");
    assert!(seconds("terminationGracePeriodSeconds: ") > needed);
}
