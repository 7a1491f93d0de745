//! Tests of stored jobs in a Redis that restarts, fails over, is full or moves their keys.

use super::{
    job_server::{JobServer, job, reason, unserved_job},
    replicas::with_acl,
    worker::EchoWorker,
};
use crate::{
    replicas::topologies::{Cluster, SentinelGroup},
    support::{redis::Redis, tcp_relay::TcpRelay, until},
};

const ITEMS: u64 = 40;

/// Submits the job `j`, and returns a worker that has answered ten of its items.
async fn start_job(server: &JobServer) -> EchoWorker {
    server.submit(job("j", ITEMS)).await.unwrap();
    let worker = EchoWorker::start(server, 10).await;
    server.await_progress("j", |it| it.succeeded == 10).await;
    worker
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_job_goes_on_after_redis_restarts_from_its_append_only_file() {
    let mut redis = Redis::start_with("redis-server", "appendonly yes\nappendfsync always", &[]);
    let server = JobServer::on_redis(&redis.url()).await;
    let worker = start_job(&server).await;
    let early = server.results("j").await;

    redis.kill();
    worker.allow(100);
    assert_eq!(reason(server.get("j").await), "STORE_UNAVAILABLE");
    redis.restart();
    assert!(server.finish("j", ITEMS).await.starts_with(&early));
    assert_eq!(worker.started(), ITEMS);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn after_a_failover_that_loses_writes_every_item_still_gets_one_result() {
    let mut group = SentinelGroup::start();
    let server = JobServer::on_redis(&group.url()).await;
    let worker = start_job(&server).await;
    let replicated = server.results("j").await;
    let values = |redis: &Redis| redis.query::<Vec<Vec<u8>>>("HVALS paceline:v1:{jobs}:jobs");
    let sorted = |redis| std::collections::BTreeSet::from_iter(values(redis));
    let has_caught_up = async || sorted(&group.replica) == sorted(&group.primary);
    until("the replica to catch up", has_caught_up).await;

    group.replica.query::<()>("CONFIG SET masterauth wrong");
    group.replica.query::<()>("CLIENT KILL TYPE master");
    worker.allow(10);
    server.await_progress("j", |it| it.succeeded == 20).await;
    server.submit(job("lost", 5)).await.unwrap();
    group.primary.kill();
    server.await_progress("j", |it| it.succeeded == 10).await;
    assert_eq!(reason(server.get("lost").await), "NO_SUCH_JOB");

    worker.allow(100);
    assert!(server.finish("j", ITEMS).await.starts_with(&replicated));
    server.submit(job("lost", 5)).await.unwrap();
    server.finish("lost", 5).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_job_follows_an_endpoint_to_its_new_primary_while_the_old_one_stays_up() {
    let old = Redis::start_with("redis-server", "repl-diskless-sync-delay 0", &[]);
    let replica_of = format!("replicaof 127.0.0.1 {}", old.port);
    let new = Redis::start_with("redis-server", &replica_of, &[]);
    let [old_address, new_address] = [&old, &new].map(|it| format!("127.0.0.1:{}", it.port));
    let endpoint = TcpRelay::start(&[&old_address]);
    let server = JobServer::on_redis(&format!("redis://{}", endpoint.address)).await;
    let worker = start_job(&server).await;
    let has_job = async || new.query::<bool>("EXISTS paceline:v1:{jobs}:jobs");
    until("the replica to have the job", has_job).await;

    new.query::<()>("REPLICAOF NO ONE");
    endpoint.set_targets(&[&new_address]);
    old.query::<()>(&format!("REPLICAOF 127.0.0.1 {}", new.port));
    worker.allow(100);
    server.finish("j", ITEMS).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_a_cluster_a_job_waits_while_its_slot_migrates_and_then_goes_on() {
    let cluster = Cluster::start();
    let server = JobServer::on_redis(&with_acl(&cluster.url(), &cluster.nodes)).await;
    let worker = start_job(&server).await;
    let early = server.results("j").await;

    let slot: u16 = cluster.nodes[0].query("CLUSTER KEYSLOT {jobs}");
    let keys = |node: &Redis| node.query::<Vec<String>>("KEYS paceline:v1:{jobs}:*");
    let (sources, others): (Vec<_>, _) = cluster.nodes.iter().partition(|it| !keys(it).is_empty());
    let ([source], [target, _]) = (&sources[..], &others[..]) else {
        panic!("the keys are not on one node");
    };
    let [source_id, target_id] = [source, target].map(|node| node.query::<String>("CLUSTER MYID"));
    target.query::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {source_id}"));
    let migrate = || source.query(&format!("CLUSTER SETSLOT {slot} MIGRATING {target_id}"));
    server.await_failure_after(migrate).await;
    worker.allow(100);
    for key in keys(source) {
        source.query::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000", target.port));
        assert_eq!(reason(server.get("j").await), "STORE_UNAVAILABLE");
    }
    for node in [target, source] {
        node.query::<()>(&format!("CLUSTER SETSLOT {slot} NODE {target_id}"));
    }
    assert!(server.finish("j", ITEMS).await.starts_with(&early));
    assert_eq!(worker.started(), ITEMS);
}

async fn a_full_redis_lets_jobs_be_read_stopped_and_deleted(program: &str) {
    let redis = Redis::start_with(program, "", &[]);
    let server = JobServer::on_redis(&redis.url()).await;
    let filler = unserved_job("filler", 0..100, 60_000);
    server.submit(filler).await.unwrap();
    let worker = start_job(&server).await;
    let early = server.results("j").await;

    redis.query::<()>("CONFIG SET maxmemory 5mb");
    server.await_failure_after(|| worker.allow(100)).await;
    let refused = server.submit(job("new", 1)).await;
    assert_eq!(reason(refused), "SERVER_FULL");
    assert_eq!(reason(server.get("new").await), "NO_SUCH_JOB");
    assert_eq!(server.results("j").await, early);
    server.stop("filler").await;
    server.delete("filler").await.unwrap();

    // How much Redis needs for itself depends on its build.
    redis.query::<()>("CONFIG SET maxmemory 0");
    assert!(server.finish("j", ITEMS).await.starts_with(&early));
    assert_eq!(worker.started(), ITEMS);
    server.delete("j").await.unwrap();
    let keys = redis.query::<Vec<String>>("KEYS paceline:v1:{jobs}:*:*");
    let bytes = redis.query::<u64>("HGET paceline:v1:{jobs}:totals bytes");
    assert_eq!((keys, bytes), (vec![], 0));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn at_maxmemory_jobs_wait_and_can_be_read_stopped_and_deleted_on_redis() {
    a_full_redis_lets_jobs_be_read_stopped_and_deleted("redis-server").await;
}

#[tokio::test]
#[ignore = "needs valkey-server"]
async fn at_maxmemory_jobs_wait_and_can_be_read_stopped_and_deleted_on_valkey() {
    a_full_redis_lets_jobs_be_read_stopped_and_deleted("valkey-server").await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_newer_format_is_refused_and_left_as_it_is() {
    let redis = Redis::start_with("redis-server", "save ''", &[]);
    let server = JobServer::on_redis(&redis.url()).await;
    let worker = start_job(&server).await;
    let dump = || {
        let mut keys = redis.query::<Vec<String>>("KEYS paceline:v1:{jobs}:*");
        keys.sort();
        let dump = |key| redis.query::<Vec<u8>>(&format!("DUMP {key}"));
        keys.into_iter().map(dump).collect::<Vec<_>>()
    };

    let upgrade = || redis.query("HSET paceline:v1:{jobs}:totals version 2");
    server.await_failure_after(upgrade).await;
    let before = dump();
    worker.allow(100);
    let refused = server.submit(job("new", 1)).await.unwrap_err();
    assert!(refused.message().contains("format version 2"), "{refused}");
    assert_eq!(reason(server.delete("j").await), "STORE_UNAVAILABLE");
    assert!(dump() == before);
}
