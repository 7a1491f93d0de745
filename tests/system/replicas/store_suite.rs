//! One suite of tests, which runs against every kind of store.

use std::time::Duration;

use futures_util::future::join_all;
use paceline::{
    Reason,
    client::{Adjustment, Claim, Client, Limit, Worker},
    proto::{self, admin_client::AdminClient, batch_answer::Outcome},
};

use super::{
    Replica, slow_claim, slow_limit, start_group,
    topologies::{Cluster, sharded_endpoint, with_documented_acl},
    until, with_timeout,
};
use crate::support::redis::Redis;

async fn remaining(client: &Client, key: &str, capacity: u64) -> i64 {
    let read = client
        .try_consume(slow_claim(key, capacity).tokens(0))
        .await;
    read.unwrap().buckets[0].remaining.round() as i64
}

async fn is_allowed(client: &Client, claims: impl Into<paceline::client::Claims>) -> bool {
    client.try_consume(claims).await.unwrap().allowed
}

async fn claims_are_all_or_nothing(client: &Client) {
    for [a, b] in [["a", "b"], ["{t}a", "{t}b"]] {
        assert!(is_allowed(client, [slow_claim(a, 5).tokens(2), slow_claim(b, 1)]).await);
        assert!(!is_allowed(client, [slow_claim(a, 5), slow_claim(b, 1)]).await);
        assert!(!is_allowed(client, slow_claim(a, 5).headroom(3)).await);
        assert_eq!(
            (remaining(client, a, 5).await, remaining(client, b, 1).await),
            (3, 0)
        );
    }
}

async fn concurrent_calls_get_exactly_the_capacity(client: &Client) {
    let call = |_| {
        is_allowed(
            client,
            [slow_claim("crowd/a", 100), slow_claim("crowd/b", 1000)],
        )
    };
    let granted = join_all((0..400).map(call)).await;
    assert_eq!(granted.into_iter().filter(|&passed| passed).count(), 100);
    assert_eq!(remaining(client, "crowd/b", 1000).await, 900);
}

async fn a_batch_is_decided_in_order(replica: &Replica) {
    let request = |_| proto::TryConsumeRequest {
        claims: vec![proto::Claim {
            key: "batch".into(),
            limit: Some(proto::Limit {
                rate: 1e-6,
                per: None,
                capacity: Some(600),
            }),
            ..Default::default()
        }],
        priority: 0,
        ..Default::default()
    };
    let requests = (0..1000).map(request).collect();
    let mut stub = replica.server.stub().await;
    let batch = stub.batch_try_consume(proto::BatchTryConsumeRequest { requests });
    let answers = batch.await.unwrap().into_inner().answers;
    let passed = |answer: &proto::BatchAnswer| matches!(&answer.outcome, Some(Outcome::Response(response)) if response.allowed());
    let verdicts: Vec<_> = answers.iter().map(passed).collect();
    assert_eq!(verdicts, [[true; 600].as_slice(), &[false; 400]].concat());
}

async fn debts_pauses_and_new_limits_are_stored(client: &Client) {
    let adjust = |tokens| client.adjust([Adjustment::new("debt", tokens).limit(slow_limit(10))]);
    assert_eq!(adjust(-25).await.unwrap()[0].remaining.round(), -15.0);
    assert_eq!(adjust(100).await.unwrap()[0].remaining, 10.0);

    assert!(is_allowed(client, slow_claim("cut", 10)).await);
    assert!(is_allowed(client, slow_claim("cut", 3)).await);
    assert_eq!(remaining(client, "cut", 10).await, 2);

    let hour = Duration::from_secs(3600);
    client.pause(slow_claim("paused", 9), hour).await.unwrap();
    let refusal = client.try_consume(slow_claim("paused", 9)).await.unwrap();
    assert!(!refusal.allowed && refusal.retry_after > hour / 2);
    assert_eq!(remaining(client, "paused", 9).await, 9);
}

async fn waiters_and_jobs_get_their_tokens(client: &Client) {
    let paced = Claim::new("paced").limit(Limit::per_second(200));
    let waits = (0..20).map(|_| client.acquire(&paced).into_future());
    assert!(
        with_timeout(join_all(waits))
            .await
            .iter()
            .all(Result::is_ok)
    );
    let too_slow = client
        .acquire(slow_claim("b", 1))
        .max_wait(Duration::from_secs(5));
    assert_eq!(
        too_slow.await.unwrap_err().reason(),
        Some(Reason::RateLimited)
    );

    let worker = Worker::new(client).handler("same", async |n: u32, _| Ok(n));
    tokio::spawn(worker.slots(8).run());
    let job = client.job::<u32>("same").claim(slow_claim("job", 500));
    let values = with_timeout(job.claim(paced).map(0..50).gather()).await;
    assert_eq!(values.into_values().unwrap(), Vec::from_iter(0..50));
    assert_eq!(remaining(client, "job", 500).await, 450);
}

async fn any_text_is_a_key_and_can_be_listed_and_reset(replica: &Replica) {
    let keys: Vec<_> = (0..25)
        .map(|n| format!("l[*]\\{{}}\r\n\0é/{n:02}"))
        .collect();
    for key in keys.iter().map(String::as_str).chain(["l*"]) {
        assert!(is_allowed(&replica.client, slow_claim(key, 2)).await);
    }
    let mut admin = AdminClient::new(replica.server.channel().await);
    let reset = proto::ResetBucketRequest {
        key: keys[0].clone(),
    };
    admin.reset_bucket(reset).await.unwrap();
    let (mut listed, mut page_token) = (Vec::new(), String::new());
    loop {
        let request = proto::ListBucketsRequest {
            prefix: "l[*]\\".into(),
            page_size: 4,
            page_token,
        };
        let page = admin.list_buckets(request).await.unwrap().into_inner();
        assert!(page.buckets.len() <= 4);
        let in_use = (page.buckets.into_iter()).filter(|bucket| bucket.remaining() < 2.0);
        listed.extend(in_use.map(|bucket| bucket.key));
        page_token = page.next_page_token;
        if page_token.is_empty() {
            break;
        }
    }
    listed.sort();
    assert_eq!(listed, keys[1..]);
}

async fn suite(store: &str) -> Replica {
    let replica = Replica::start(store, &[]).await;
    claims_are_all_or_nothing(&replica.client).await;
    concurrent_calls_get_exactly_the_capacity(&replica.client).await;
    a_batch_is_decided_in_order(&replica).await;
    debts_pauses_and_new_limits_are_stored(&replica.client).await;
    waiters_and_jobs_get_their_tokens(&replica.client).await;
    any_text_is_a_key_and_can_be_listed_and_reset(&replica).await;
    replica
}

#[tokio::test]
async fn on_memory() {
    suite("memory").await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis() {
    let redis = Redis::start();
    let replica = suite(&redis.url()).await;

    let is_stored = |key| redis.query::<bool>(&format!("EXISTS paceline:v1:bucket:{key}"));
    assert!(is_stored("a"));
    until("a full bucket to expire", async || !is_stored("paced")).await;
    redis.query::<()>("SCRIPT FLUSH");
    assert_eq!(remaining(&replica.client, "a", 5).await, 3);

    let other_group = Replica::start(&redis.url(), &["--store-prefix", "other:"]).await;
    assert_eq!(remaining(&other_group.client, "a", 5).await, 5);
}

#[tokio::test]
#[ignore = "needs valkey-server"]
async fn on_valkey() {
    suite(&Redis::start_with("valkey-server", "", &[]).url()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_under_the_documented_acl() {
    let redis = [Redis::start()];
    let url = with_documented_acl(&format!("{}/1", redis[0].url()), &redis);
    let _peers = start_group::<2>(&url).await;
    assert!(suite(&url).await.is_serving("").await);
    assert!(redis[0].query::<Vec<redis::Value>>("ACL LOG").is_empty());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_shards_behind_one_endpoint() {
    let redis = sharded_endpoint("redis-server");
    let replica = suite(&redis.url()).await;
    replica.server.process.await_line("split by hash slot");
    assert!(replica.is_serving("").await);
    let errors: String = redis.query("INFO errorstats");
    assert!(errors.contains("CROSSSLOT:count=1\r"), "{errors}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_a_cluster_whose_slots_then_move() {
    let cluster = Cluster::start();
    let client = &suite(&with_documented_acl(&cluster.url(), &cluster.nodes)).await;
    let (client, nodes) = (&client.client, &cluster.nodes);
    assert!(nodes.iter().all(|node| node.query::<u32>("DBSIZE") > 0));

    let slot: u16 = nodes[0].query("CLUSTER KEYSLOT t");
    let has_keys =
        |node: &&Redis| node.query::<u32>(&format!("CLUSTER COUNTKEYSINSLOT {slot}")) > 0;
    let from = nodes.iter().find(has_keys).unwrap();
    let to = nodes.iter().find(|node| node.port != from.port).unwrap();
    let [from_id, to_id] = [from, to].map(|node| node.query::<String>("CLUSTER MYID"));
    to.query::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}"));
    from.query::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}"));
    for key in from.query::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 100")) {
        from.query::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000", to.port));
    }
    assert!(is_allowed(client, slow_claim("{t}a", 5)).await);
    for node in [to, from] {
        node.query::<()>(&format!("CLUSTER SETSLOT {slot} NODE {to_id}"));
    }
    assert!(is_allowed(client, slow_claim("{t}a", 5)).await);
    assert_eq!(remaining(client, "{t}a", 5).await, 1);
}
