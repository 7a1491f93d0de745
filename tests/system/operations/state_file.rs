//! Saving and restoring buckets with `--state-file`.

#![cfg(unix)]

use std::{
    fs,
    os::unix::fs::{MetadataExt, symlink},
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use paceline::proto::{Limit, ListBucketsRequest};
use tempfile::TempDir;
use tokio::time::{Instant, sleep};

use super::rpc_helpers::{admin, bucket, claim, pause, remaining, take, take_from_many, try_claim};
use crate::support::{Process, Server, eventually, paceline};

const FIXTURE: &[u8] = include_bytes!("../../fixtures/state-v1.bin");

fn temp_state_path() -> (TempDir, PathBuf) {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("state");
    (directory, path)
}

fn command(path: &Path) -> Command {
    let mut command = paceline();
    command.args(["serve", "--listen", "127.0.0.1:0", "--state-file"]);
    command.arg(path);
    command
}

fn serve(path: &Path) -> Server {
    Server::spawn(&mut command(path))
}

fn stop(mut server: Server) -> Option<i32> {
    server.process.signal("TERM");
    server.process.wait().code()
}

#[track_caller]
fn assert_start_fails(path: &Path, cause: &str) {
    let mut process = Process::spawn(&mut command(path));
    assert!(process.await_line(cause).contains(path.to_str().unwrap()));
    assert_eq!(process.wait().code(), Some(2));
}

fn await_saved(path: &Path, key: &str) {
    eventually("a save", || {
        let file = fs::read(path).unwrap();
        String::from_utf8_lossy(&file).contains(key).then_some(())
    });
}

#[tokio::test]
async fn balances_and_pauses_outlive_a_restart() {
    let (_directory, path) = temp_state_path();
    let server = serve(&path);
    assert!(take(&server, "used", 7).await);
    pause(&server, "paused").await;
    assert_eq!(stop(server), Some(0));
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);

    let server = serve(&path);
    assert_eq!(remaining(&server, "used").await, 3);
    let pause = bucket(&server, "paused").await.paused_for.unwrap();
    assert!((3000..3600).contains(&pause.seconds), "{pause}");
}

#[tokio::test]
async fn a_restart_credits_the_downtime_and_no_more() {
    let (_directory, path) = temp_state_path();
    let mut all = claim("k", 1_000_000);
    all.limit = Some(Limit {
        rate: 1000.0,
        per: None,
        capacity: all.tokens,
    });
    let server = serve(&path);
    let start = Instant::now();
    assert!(try_claim(&server, all).await.allowed());
    stop(server);
    sleep(Duration::from_millis(500)).await;
    let milliseconds = remaining(&serve(&path), "k").await;
    assert!((480..=start.elapsed().as_millis() as i64).contains(&milliseconds));
}

#[tokio::test]
async fn restored_buckets_take_the_configured_limit_and_may_exceed_max_buckets() {
    let (directory, path) = temp_state_path();
    let server = serve(&path);
    take_from_many(&server, "k", 3).await;
    stop(server);
    let config = directory.path().join("config");
    fs::write(
        &config,
        r#"limits = [{ key = "k*", rate = "1/day", capacity = 500 }]"#,
    )
    .unwrap();
    let server = Server::spawn(
        command(&path)
            .args(["--max-buckets", "1", "--config"])
            .arg(config),
    );
    let listed = admin(&server)
        .await
        .list_buckets(ListBucketsRequest::default())
        .await;
    let buckets = listed.unwrap().into_inner().buckets;
    let balances = buckets
        .iter()
        .map(|one| (one.remaining() as u64, one.limit.unwrap().capacity()));
    assert_eq!(Vec::from_iter(balances), [(9, 500); 3]);
}

#[tokio::test]
async fn the_file_is_saved_in_the_background_only_after_a_change() {
    let (_directory, path) = temp_state_path();
    let mut server = serve(&path);
    assert!(take(&server, "the-key", 7).await);
    await_saved(&path, "the-key");
    let saved = fs::read(&path).unwrap();
    assert!(!take(&server, "the-key", 7).await);
    sleep(Duration::from_secs(3)).await;
    assert_eq!(fs::read(&path).unwrap(), saved);
    server.process.kill();
    assert_eq!(remaining(&serve(&path), "the-key").await, 3);
}

/// A server saves as soon as it has restored, so the test kills it just after that.
#[tokio::test]
async fn the_file_opens_after_every_kill_during_a_save() {
    const KILLS: usize = 25;
    let (directory, path) = temp_state_path();
    let draft = directory.path().join("state.tmp");
    let server = serve(&path);
    take_from_many(&server, &"long".repeat(100), 3000).await;
    stop(server);

    let mut random = fastrand::Rng::with_seed(4);
    let mut interrupted = 0;
    for _ in 0..KILLS * 20 {
        let mut process = Process::spawn(&mut command(&path));
        assert!(process.await_line("state file").contains("buckets=3000"));
        std::thread::sleep(Duration::from_micros(random.u64(..30_000)));
        let drafted = |process: &Process| !process.stderr().contains("listening") && draft.exists();
        let was_saving = drafted(&process);
        process.kill();
        interrupted += usize::from(was_saving && draft.exists());
        if interrupted == KILLS {
            break;
        }
    }
    assert_eq!(interrupted, KILLS);
    let server = serve(&path);
    assert_eq!(remaining(&server, &("long".repeat(100) + "02999")).await, 9);
    assert!(!draft.exists());
}

#[test]
fn a_bad_file_fails_startup_and_is_left_untouched() {
    let changed = |position: usize, byte| {
        let mut file = FIXTURE.to_vec();
        file[position] = byte;
        file
    };
    let cases = [
        (Vec::new(), "is damaged (it is empty)"),
        (FIXTURE[..100].to_vec(), "is damaged (it is cut short)"),
        (changed(30, 0xff), "is damaged (a checksum is wrong)"),
        (changed(15, 3), "has format version 3"),
        (b"[[limits]]\n".to_vec(), "is not a paceline state file"),
    ];
    for (file, cause) in cases {
        let (_directory, path) = temp_state_path();
        fs::write(&path, &file).unwrap();
        assert_start_fails(&path, cause);
        assert_eq!(fs::read(&path).unwrap(), file);
    }
}

#[test]
fn an_unwritable_path_fails_startup() {
    let (directory, path) = temp_state_path();
    assert_start_fails(directory.path(), "is not a regular file");
    assert_start_fails(&path.join("below"), "a directory that exists");
    fs::create_dir(directory.path().join("state.tmp")).unwrap();
    assert_start_fails(&path, "cannot be saved");
}

#[tokio::test]
async fn two_servers_cannot_share_a_file_by_any_name() {
    let (directory, path) = temp_state_path();
    let link = directory.path().join("link");
    symlink("state", &link).unwrap();
    let first = serve(&link);
    assert!(take(&first, "k", 7).await);
    assert_start_fails(&path, "is in use by another server");
    assert_start_fails(&link, "is in use by another server");
    assert_eq!(stop(first), Some(0));
    assert!(link.is_symlink());
    assert_eq!(remaining(&serve(&path), "k").await, 3);
}

/// A limit on the size of files fails a write part of the way through, as a full disk does.
#[tokio::test]
async fn on_a_full_disk_the_server_keeps_serving_and_keeps_the_last_good_file() {
    let (directory, path) = temp_state_path();
    let serve_with_file_limit = |blocks: u32| {
        let (inner, mut shell) = (command(&path), Command::new("sh"));
        let script = format!("trap '' XFSZ; ulimit -f {blocks}; exec \"$0\" \"$@\"");
        shell.env_clear().args(["-c", &script]);
        Server::spawn(shell.arg(inner.get_program()).args(inner.get_args()))
    };
    let server = serve_with_file_limit(8);
    assert!(take(&server, "early", 7).await);
    await_saved(&path, "early");
    take_from_many(&server, "late/", 2000).await;
    server.process.await_line("cannot be saved");
    let good = fs::read(&path).unwrap();
    assert!(take(&server, "early", 1).await);
    assert_eq!(stop(server), Some(2));
    assert_eq!(fs::read(&path).unwrap(), good);
    assert!(!directory.path().join("state.tmp").exists());

    let server = serve_with_file_limit(0);
    server.process.await_line("cannot be saved");
    assert_eq!(remaining(&server, "early").await, 3);
}

#[tokio::test]
async fn saving_resumes_once_the_path_is_writable_again() {
    let (directory, path) = temp_state_path();
    let server = serve(&path);
    let obstacle = directory.path().join("state.tmp");
    fs::create_dir(&obstacle).unwrap();
    assert!(take(&server, "the-key", 7).await);
    server.process.await_line("cannot be saved");
    fs::remove_dir(&obstacle).unwrap();
    server.process.await_line("is saved again");
    await_saved(&path, "the-key");
}
