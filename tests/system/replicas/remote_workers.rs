//! Tests of jobs whose workers are connected to another server.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
    time::Duration,
};

use paceline::client::{Client, ItemErrorKind, Task, TaskError, Worker};
use tokio::sync::{Semaphore, oneshot};

use super::{signal, slow_claim, start_group, topologies::Cluster, until, with_timeout};
use crate::support::redis::Redis;

/// Controls a worker on which each first attempt blocks until it gets a permit or is cancelled.
#[derive(Clone)]
struct Gated(Arc<Gate>);

struct Gate {
    permits: Semaphore,
    started: AtomicU32,
    cancelled: AtomicU32,
}

impl Gated {
    fn worker(client: &Client, slots: u32) -> (Self, Worker) {
        let gate = Arc::new(Gate {
            permits: Semaphore::new(0),
            started: AtomicU32::new(0),
            cancelled: AtomicU32::new(0),
        });
        let gated = Self(gate.clone());
        let handle = move |n: u32, task: Task| {
            let gate = gate.clone();
            async move {
                gate.started.fetch_add(1, SeqCst);
                if task.attempt() == 1 {
                    tokio::select! {
                        permit = gate.permits.acquire() => permit?.forget(),
                        () = task.cancelled() => { gate.cancelled.fetch_add(1, SeqCst); }
                    }
                }
                Ok(n)
            }
        };
        let worker = Worker::new(client).handler("same", handle).slots(slots);
        (gated, worker.cancel_grace(Duration::from_secs(60)))
    }

    async fn await_counts(&self, started: u32, cancelled: u32) {
        let counts = || (self.0.started.load(SeqCst), self.0.cancelled.load(SeqCst));
        until("the tasks", async || counts() == (started, cancelled)).await;
    }
}

async fn jobs_everywhere_share_a_workers_slots(store: &str) {
    let replicas = start_group::<3>(store).await;
    let (running, peak) = (Arc::new(AtomicU32::new(0)), Arc::new(AtomicU32::new(0)));
    let counts = (running, peak.clone());
    let handle = move |text: String, _| {
        let (running, peak) = counts.clone();
        async move {
            peak.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst);
            tokio::time::sleep(Duration::from_millis(3)).await;
            running.fetch_sub(1, SeqCst);
            Ok(text)
        }
    };
    let worker = Worker::new(&replicas[0].client).handler("same", handle);
    tokio::spawn(worker.slots(4).run());
    let item = |n: usize| "x".repeat(if n % 50 == 7 { 2_500_000 } else { n });
    let run = async |client: &Client| {
        let results = client.job::<String>("same").map((0..100).map(item));
        let results = with_timeout(results.gather()).await;
        assert!(results.items().iter().all(|result| result.attempts == 1));
        assert!(results.into_values().unwrap() == Vec::from_iter((0..100).map(item)));
    };
    let [a, b, c] = replicas.each_ref().map(|replica| &replica.client);
    tokio::join!(run(a), run(b), run(c));
    assert_eq!(peak.load(SeqCst), 4);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn jobs_share_a_worker_through_redis_without_storing_any_keys() {
    let redis = Redis::start();
    jobs_everywhere_share_a_workers_slots(&redis.url()).await;
    assert_eq!(redis.query::<u32>("DBSIZE"), 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn jobs_share_a_worker_through_a_cluster() {
    jobs_everywhere_share_a_workers_slots(&Cluster::start().url()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn timeouts_cancels_and_drains_work_across_servers() {
    let redis = Redis::start();
    let [a, b] = start_group(&redis.url()).await;
    let (gated, worker) = Gated::worker(&b.client, 2);
    let (drain, drained) = oneshot::channel::<()>();
    let working = tokio::spawn(worker.run_until(async { _ = drained.await }));
    let job = a.client.job::<u32>("same");

    let timed = job.clone().task_timeout(Duration::from_secs(3));
    let results = with_timeout(timed.map([1]).gather()).await;
    let (_, error) = results.failures().next().unwrap();
    assert_eq!(error.kind, ItemErrorKind::TimedOut);
    gated.await_counts(1, 1).await;

    let abandoned = tokio::spawn(job.map(0..9).gather());
    gated.await_counts(3, 1).await;
    abandoned.abort();
    gated.await_counts(3, 3).await;

    let longer_job = tokio::spawn(job.map(0..5).gather());
    gated.await_counts(5, 3).await;
    drop(drain);
    until("the drain", async || b.status().await.workers[0].draining).await;
    gated.0.permits.add_permits(2);
    with_timeout(working).await.unwrap().unwrap();
    let (successor, worker) = Gated::worker(&b.client, 1);
    successor.0.permits.add_permits(3);
    tokio::spawn(worker.run());
    let results = with_timeout(longer_job).await.unwrap();
    assert!(results.is_ok() && results.items().iter().all(|result| result.attempts == 1));
    gated.await_counts(5, 3).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_remote_worker_settles_costs_and_pauses_buckets() {
    let redis = Redis::start();
    let [a, b] = start_group(&redis.url()).await;
    let handle = async |throttles: bool, task: Task| match throttles {
        true => Err(TaskError::new("429", "").retry_after(Duration::from_secs(500))),
        false => {
            task.adjust("k", -6);
            Ok(())
        }
    };
    tokio::spawn(Worker::new(&b.client).handler("call", handle).run());
    let job = a.client.job::<()>("call").claim(slow_claim("k", 100));
    let bucket = async || {
        let read = b.client.try_consume(slow_claim("k", 100).tokens(0)).await;
        read.unwrap().buckets.remove(0)
    };
    assert!(with_timeout(job.map([false]).gather()).await.is_ok());
    until("the cost", async || {
        bucket().await.remaining.round() == 93.0
    })
    .await;
    _ = with_timeout(job.max_throttles(0).map([true]).gather()).await;
    until("the pause", async || bucket().await.paused_for.is_some()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_dead_servers_tasks_are_cancelled_and_its_workers_lost() {
    let redis = Redis::start();
    let [a, mut b] = start_group(&redis.url()).await;
    let (on_b, worker) = Gated::worker(&b.client, 2);
    tokio::spawn(worker.run());
    let survivor = tokio::spawn(a.client.job::<u32>("same").map(0..2).gather());
    on_b.await_counts(2, 0).await;
    let (on_a, worker) = Gated::worker(&a.client, 1);
    tokio::spawn(worker.run());
    tokio::spawn(b.client.job::<u32>("same").map([9]).gather());
    on_a.await_counts(1, 0).await;

    b.server.process.kill();
    let results = with_timeout(survivor).await.unwrap();
    assert!(results.is_ok() && results.items().iter().all(|result| result.attempts == 2));
    on_a.await_counts(3, 1).await;
    assert_eq!(a.status().await.server.unwrap().peers, 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_frozen_redis_does_not_time_out_a_task_that_was_answered() {
    let redis = Redis::start();
    let [a, b] = start_group(&redis.url()).await;
    let (gated, worker) = Gated::worker(&b.client, 1);
    tokio::spawn(worker.run());
    let timeout = Duration::from_secs(2);
    let job = a.client.job::<u32>("same").task_timeout(timeout);
    let running = tokio::spawn(job.map([1]).gather());
    gated.await_counts(1, 0).await;
    signal(&redis, "STOP");
    gated.0.permits.add_permits(1);
    tokio::time::sleep(timeout * 2).await;
    signal(&redis, "CONT");
    assert!(with_timeout(running).await.unwrap().is_ok());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn no_slot_stays_lent_to_a_server_that_cannot_be_reached() {
    let mut redis = Redis::start();
    let [a, b] = start_group(&redis.url()).await;
    let (gated, worker) = Gated::worker(&b.client, 2);
    tokio::spawn(worker.run());
    let remote = tokio::spawn(a.client.job::<u32>("same").map(0..9).gather());
    gated.await_counts(2, 0).await;
    redis.kill();
    gated.0.permits.add_permits(100);
    let local = b.client.job::<u32>("same").map(0..9).gather();
    assert!(with_timeout(local).await.is_ok());
    redis.restart();
    let results = with_timeout(remote).await.unwrap();
    assert!(results.is_ok() && results.items().iter().all(|result| result.attempts == 1));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_urgent_job_is_not_demoted_by_the_answer_to_a_lower_priority_job() {
    let redis = Redis::start();
    let [a, b] = start_group(&redis.url()).await;
    let (gated, worker) = Gated::worker(&b.client, 1);
    tokio::spawn(worker.run());
    let start = |client: &Client, priority| {
        tokio::spawn(
            client
                .job::<u32>("same")
                .priority(priority)
                .map([1])
                .gather(),
        )
    };
    start(&a.client, 0);
    gated.await_counts(1, 0).await;
    start(&b.client, 1);
    let urgent = start(&a.client, 2);
    until("the jobs", async || a.status().await.jobs.len() == 2).await;
    // Peer messages arrive in order, so once this job is done, the worker's server has received the
    // urgent job's request for a slot.
    tokio::spawn(
        Worker::new(&b.client)
            .handler("other", async |n: u32, _| Ok(n))
            .run(),
    );
    let other = a.client.job::<u32>("other").map([1]).gather();
    assert!(with_timeout(other).await.is_ok());
    gated.0.permits.add_permits(2);
    assert!(with_timeout(urgent).await.unwrap().is_ok());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn remote_workers_stay_reachable_while_a_cluster_node_is_down() {
    let mut cluster = Cluster::start();
    let [a, b] = start_group(&cluster.url()).await;
    tokio::spawn(
        Worker::new(&b.client)
            .handler("same", async |n: u32, _| Ok(n))
            .run(),
    );
    let subscribers = |node: &Redis| {
        node.query::<(String, u32)>("PUBSUB NUMSUB paceline:v1:relay:0")
            .1
    };
    let busiest = cluster
        .nodes
        .iter_mut()
        .max_by_key(|node| subscribers(node));
    busiest.unwrap().kill();
    assert!(
        with_timeout(a.client.job::<u32>("same").map(0..9).gather())
            .await
            .is_ok()
    );
}
