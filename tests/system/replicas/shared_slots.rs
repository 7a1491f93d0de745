//! Tests of waiters and jobs on several servers that share slots and windows.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
    time::Duration,
};

use futures_util::future::join;
use paceline::client::{Claim, Client, Worker};
use tokio::{sync::Semaphore, task::JoinSet, time::sleep};
use tonic::Code;

use super::{
    BALANCE_BYTES, Replica,
    leases::{HOUR, claim, lease},
    start_group, until, with_timeout,
};
use crate::support::redis::Redis;

fn client_claim(key: &str, limits: &str) -> Claim {
    Claim::new(key).limit_spec(limits.parse().unwrap())
}

/// Starts callers that acquire a claim, hold it briefly and release it, and returns their grants.
fn keep_busy(
    tasks: &mut JoinSet<()>,
    client: &Client,
    claim: &Claim,
    callers: usize,
) -> Arc<AtomicU32> {
    let grants = Arc::new(AtomicU32::new(0));
    for _ in 0..callers {
        let (client, claim, grants) = (client.clone(), claim.clone(), grants.clone());
        tasks.spawn(async move {
            while let Ok(_held) = client.acquire(&claim).leased().ttl(HOUR).await {
                grants.fetch_add(1, SeqCst);
                sleep(Duration::from_millis(5)).await;
            }
        });
    }
    grants
}

/// Returns the number after `name` in Redis's INFO, or zero if it has none.
fn statistic(redis: &Redis, name: &str) -> u64 {
    let info: String = redis.query("INFO all");
    let rest = info.split_once(name).map_or("0", |(_, rest)| rest);
    rest.split([',', '\r']).next().unwrap().parse().unwrap()
}

fn stored_bytes(redis: &Redis, key: &str) -> usize {
    redis.query(&format!("STRLEN paceline:v1:bucket:{key}"))
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn w6_servers_share_slots_and_windows_however_long_their_queues_are() {
    let redis = Redis::start();
    let [a, b] = start_group(&redis.url()).await;
    for limits in ["3 concurrent", "20/200ms fixed", "20/200ms sliding"] {
        let (claim, mut tasks) = (
            client_claim(&limits.replace(' ', "-"), limits),
            JoinSet::new(),
        );
        let grants =
            [(&a, 90), (&b, 30)].map(|(it, n)| keep_busy(&mut tasks, &it.client, &claim, n));
        let counts = || grants.each_ref().map(|it| it.load(SeqCst));
        until("both to start", async || !counts().contains(&0)).await;
        let before = counts();
        let shares = || [0, 1].map(|at| counts()[at] - before[at]);
        until("the grants", async || shares().iter().sum::<u32>() >= 240).await;
        // A busy machine shifts the shares, which the script's own tests check more closely.
        assert!(
            shares().iter().all(|&it| it >= 70),
            "{limits}: {:?}",
            shares()
        );
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn l7_a_waiter_does_not_poll_and_hears_of_a_release_after_many_renewals() {
    let redis = Redis::start();
    let [a, b] = start_group(&redis.url()).await;
    let slot = claim("k", "1 concurrent");
    let first_ttl = Duration::from_millis(3500);
    a.acquire(&[&slot], Some(&lease("held", first_ttl, &[])))
        .await;
    let (held, next) = (lease("held", HOUR, &[&slot]), lease("next", HOUR, &[]));
    let hold_and_release = async {
        b.await_waiters(1).await;
        a.renew(&held).await;
        // A health probe deletes a key, and nothing else here does.
        let calls = || {
            statistic(&redis, "cmdstat_mget:calls=")
                .abs_diff(statistic(&redis, "cmdstat_del:calls="))
        };
        let before = calls();
        // This outlasts the reservation that was made for the first expiry.
        sleep(first_ttl + Duration::from_millis(2500)).await;
        assert!(calls().abs_diff(before) <= 8, "{} calls", calls() - before);
        a.release(&held).await;
    };
    with_timeout(join(b.acquire(&[&slot], Some(&next)), hold_and_release)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn l9_a_waiter_that_lacks_a_slot_reserves_nothing_on_its_other_keys() {
    let redis = Redis::start();
    let [a, b] = start_group(&redis.url()).await;
    let (slot, shared) = (
        claim("tenant", "1 concurrent"),
        claim("shared", "1/day burst 2"),
    );
    a.acquire(&[&slot, &shared], Some(&lease("held", HOUR, &[])))
        .await;
    let unreserved = stored_bytes(&redis, "tenant");
    let (claims, next) = ([&slot, &shared], lease("next", HOUR, &[]));
    let other_tenant = async {
        until("the reservation", async || {
            stored_bytes(&redis, "tenant") > unreserved
        })
        .await;
        assert_eq!(stored_bytes(&redis, "shared"), BALANCE_BYTES);
        assert!(a.take(&[&shared], None).await.unwrap());
    };
    tokio::select! {
        () = b.acquire(&claims, Some(&next)) => panic!("the slot is taken"),
        () = other_tenant => {}
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn l9_a_waiter_for_a_slot_and_a_token_is_not_starved_by_another_server() {
    let redis = Redis::start();
    let [a, b] = start_group(&redis.url()).await;
    let claims = [
        client_claim("slot", "1 concurrent"),
        client_claim("rate", "5/s"),
    ];
    let mut tasks = JoinSet::new();
    for claim in &claims {
        let grants = keep_busy(&mut tasks, &a.client, claim, 5);
        until("a grant", async || grants.load(SeqCst) > 0).await;
    }
    for _ in 0..3 {
        drop(
            with_timeout(b.client.acquire(claims.clone()).leased())
                .await
                .unwrap(),
        );
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn l8_too_many_leases_is_no_failure_of_the_store() {
    let redis = Redis::start();
    let flags = ["--max-leases", "1", "--on-store-error", "allow"];
    let replica = Replica::start(&redis.url(), &flags).await;
    let take = async |key, id| {
        let (slot, lease) = (claim(key, "5 concurrent"), lease(id, HOUR, &[]));
        replica.take(&[&slot], Some(&lease)).await
    };
    assert!(take("a", "1").await.unwrap() && take("b", "2").await.unwrap());
    assert_eq!(
        take("a", "3").await.unwrap_err().code(),
        Code::ResourceExhausted
    );
    assert!(replica.is_serving("store").await);
}

/// Starts a worker whose tasks each wait for a permit. Returns the permits and the tasks that have started.
fn gated_worker(client: &Client) -> (Arc<Semaphore>, Arc<AtomicU32>) {
    let gate = (Arc::new(Semaphore::new(0)), Arc::new(AtomicU32::new(0)));
    let shared = gate.clone();
    let handle = move |n: u32, _| {
        let (permits, started) = shared.clone();
        async move {
            started.fetch_add(1, SeqCst);
            permits.acquire().await?.forget();
            Ok(n)
        }
    };
    tokio::spawn(Worker::new(client).handler("same", handle).slots(8).run());
    gate
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn l10_jobs_on_two_servers_share_slots_that_expire_within_30_seconds() {
    let redis = Redis::start();
    let [a, b] = start_group(&redis.url()).await;
    let (permits, started) = gated_worker(&a.client);
    let jobs = [&a, &b].map(|replica| {
        let job = replica.client.job::<u32>("same");
        tokio::spawn(
            job.claim(client_claim("k", "2 concurrent"))
                .map(0..10)
                .gather(),
        )
    });
    for finished in 0..=18 {
        until("the next task", async || {
            started.load(SeqCst) >= finished + 2
        })
        .await;
        let expires_in: i64 = redis.query("PTTL paceline:v1:bucket:k");
        assert!((1..=30_000).contains(&expires_in));
        assert_eq!(started.load(SeqCst), finished + 2);
        permits.add_permits(1);
    }
    permits.add_permits(1);
    for job in jobs {
        assert_eq!(
            with_timeout(job)
                .await
                .unwrap()
                .into_values()
                .unwrap()
                .len(),
            10
        );
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn l10_an_attempts_release_that_redis_refused_is_sent_again() {
    let redis = Redis::start();
    let replica = Replica::start(&redis.url(), &[]).await;
    let (permits, started) = gated_worker(&replica.client);
    let job = replica.client.job::<u32>("same");
    let job = tokio::spawn(
        job.claim(client_claim("k", "1 concurrent"))
            .map(0..1)
            .gather(),
    );
    until("the task", async || started.load(SeqCst) == 1).await;
    redis.query::<()>("ACL SETUSER default -evalsha");
    permits.add_permits(1);
    with_timeout(job).await.unwrap().into_values().unwrap();
    until("NOT_SERVING", async || !replica.is_serving("store").await).await;
    redis.query::<()>("ACL SETUSER default +evalsha");
    until("the release", async || stored_bytes(&redis, "k") == 0).await;
    assert_eq!(statistic(&redis, "expired_keys:"), 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn l7_a_release_that_is_sent_again_wakes_the_waiters_of_its_own_server() {
    let redis = Redis::start();
    let replica = Replica::start(&redis.url(), &[]).await;
    let (permits, started) = gated_worker(&replica.client);
    let slot = client_claim("k", "1 concurrent");
    let job = replica.client.job::<u32>("same").claim(slot.clone());
    let job = tokio::spawn(job.map(0..1).gather());
    until("the task", async || started.load(SeqCst) == 1).await;
    let outage = async {
        replica.await_waiters(1).await;
        redis.query::<()>("ACL SETUSER default -evalsha");
        permits.add_permits(1);
        with_timeout(job).await.unwrap().into_values().unwrap();
        until("NOT_SERVING", async || !replica.is_serving("store").await).await;
        redis.query::<()>("ACL SETUSER default +evalsha");
    };
    // The waiter would also wake when the attempt's lease expires, which is after 25 s.
    let waiter = replica.client.acquire(&slot);
    let waiter = waiter.max_wait(Duration::from_secs(20)).leased();
    let (granted, ()) = join(waiter.into_future(), outage).await;
    assert_eq!(granted.err().map(|error| error.to_string()), None);
}
