//! Tests of servers that share their stored jobs through Redis (S8 in docs/rules.md).

use std::collections::BTreeSet;

use paceline::proto::{ReadResultsRequest, WaitReason};

use super::{
    job_server::{JobServer, job, reading, reason},
    worker::{EchoWorker, SLOTS},
};
use crate::{
    replicas::topologies::with_documented_acl,
    support::{redis::Redis, until},
};

fn documented_commands() -> &'static str {
    let docs = include_str!("../../../docs/redis.md");
    let after = docs.split_once("Add to the ACL:").unwrap().1;
    after.split('`').nth(1).unwrap()
}

/// Adds a user with exactly the ACL that the docs give for stored jobs, and returns its URL.
pub fn with_acl(url: &str, nodes: &[Redis]) -> String {
    let url = with_documented_acl(url, nodes);
    for node in nodes {
        node.query::<()>(&format!("ACL SETUSER app {}", documented_commands()));
    }
    url
}

#[test]
fn the_documented_acl_has_exactly_the_commands_of_the_script() {
    let script = include_str!("../../../src/store/redis/jobs/jobs.lua");
    let calls = script.split("call('").skip(1);
    let names = calls.map(|call| call.split('\'').next().unwrap().to_lowercase());
    // The ACL for decisions has TIME already.
    let used = names
        .filter(|name| name != "time")
        .map(|it| format!("+{it}"));
    let documented = documented_commands().split(' ').map(String::from);
    assert_eq!(BTreeSet::from_iter(used), BTreeSet::from_iter(documented));
}

async fn any_replica_answers_any_call(program: &str) {
    let redis = [Redis::start_with(program, "", &[])];
    let url = with_acl(&redis[0].url(), &redis);
    let slots = u64::from(SLOTS);
    let mut runner = JobServer::on_redis(&url).await;
    runner.submit(job("j", 20)).await.unwrap();
    let lacks_worker = |it: &paceline::proto::Progress| it.waiting_for() == WaitReason::Worker;
    runner.await_progress("j", lacks_worker).await;
    let other = JobServer::on_redis(&url).await;
    other.await_progress("j", lacks_worker).await;
    let worker = EchoWorker::start(&runner, 0).await;
    other.await_progress("j", |it| it.running == SLOTS).await;

    // The job's server must learn of the deletion, although the id is in use again by then.
    runner.server.process.signal("STOP");
    other.delete("j").await.unwrap();
    assert_eq!(reason(other.get("j").await), "NO_SUCH_JOB");
    other.submit(job("j", 30)).await.unwrap();
    let changed = redis[0].query::<u64>("ZCARD paceline:v1:{jobs}:changed");
    assert_eq!(changed, 1);
    runner.server.process.signal("CONT");
    worker.await_cancelled(slots).await;

    // Now the other server runs the job, on the first one's worker.
    worker.allow(5);
    worker.await_started(2 * slots + 5).await;
    runner.await_progress("j", |it| it.succeeded == 5).await;
    runner.stop("j").await;
    worker.await_cancelled(2 * slots).await;
    runner.resume("j", false).await;
    worker.allow(25);
    let following = ReadResultsRequest {
        follow: true,
        ..reading("j")
    };
    let (here, there) = tokio::join!(runner.read(following.clone()), other.read(following));
    let results = other.finish("j", 30).await;
    assert_eq!([here.unwrap(), there.unwrap()], [&results[..]; 2]);
    runner.shut_down().await;
    assert_eq!(redis[0].query::<Vec<redis::Value>>("ACL LOG"), []);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn any_replica_answers_any_call_under_the_documented_acl_on_redis() {
    any_replica_answers_any_call("redis-server").await;
}

#[tokio::test]
#[ignore = "needs valkey-server"]
async fn any_replica_answers_any_call_under_the_documented_acl_on_valkey() {
    any_replica_answers_any_call("valkey-server").await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_that_shuts_down_gives_up_its_jobs_without_waiting_for_its_lease() {
    let redis = Redis::start();
    let running = || redis.query::<u64>("ZCARD paceline:v1:{jobs}:running");
    let mut first = JobServer::on_redis(&redis.url()).await;
    first.submit(job("j", 20)).await.unwrap();
    until("the job to run", async || running() == 1).await;
    first.shut_down().await;
    assert_eq!(running(), 0);

    let second = JobServer::on_redis(&redis.url()).await;
    let _worker = EchoWorker::unlimited(&second).await;
    second.finish("j", 20).await;
}

/// The two cases share one wait for a lease to expire.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_killed_or_frozen_replicas_jobs_go_on_and_the_frozen_one_does_nothing_when_it_wakes() {
    let redis = Redis::start();
    let mut killed = JobServer::on_redis(&redis.url()).await;
    let mut limited = job("limited", 10);
    limited.job.as_mut().unwrap().rate_limit_spec = "3/h burst 3".into();
    killed.submit(limited).await.unwrap();
    let worker = EchoWorker::start(&killed, 3 + 5).await;
    (killed.await_progress("limited", |it| it.succeeded == 3)).await;
    killed.submit(job("killed", 20)).await.unwrap();
    (killed.await_progress("killed", |it| it.succeeded == 5)).await;
    let before_kill = killed.results("killed").await;
    killed.server.process.kill();
    drop(worker);

    let mut frozen = JobServer::on_redis(&redis.url()).await;
    frozen.submit(job("frozen", 20)).await.unwrap();
    let stale_worker = EchoWorker::start(&frozen, 5).await;
    let stale_tasks = 5 + u64::from(SLOTS);
    stale_worker.await_started(stale_tasks).await;
    frozen.server.process.signal("STOP");
    // These answers wait for the frozen server, which then has results to write and slots to fill.
    stale_worker.allow(100);

    let survivor = JobServer::on_redis(&redis.url()).await;
    let _worker = EchoWorker::unlimited(&survivor).await;
    let results = survivor.finish("killed", 20).await;
    assert!(results.starts_with(&before_kill));
    let results = survivor.finish("frozen", 20).await;

    frozen.server.process.signal("CONT");
    let has_noticed = async || frozen.server.process.stderr().contains("LOST");
    until("the server to find its job gone", has_noticed).await;
    assert_eq!(frozen.finish("frozen", 20).await, results);
    frozen.shut_down().await;
    assert_eq!(stale_worker.started(), stale_tasks);
    assert_eq!(survivor.finish("frozen", 20).await, results);
    let progress = survivor.progress("limited").await;
    assert_eq!((progress.succeeded, progress.running), (3, 0));
}
