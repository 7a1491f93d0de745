//! One suite of tests of windows and leases, which runs on two servers for every layout of Redis.

use std::time::Duration;

use futures_util::future::join;
use paceline::{
    Reason,
    proto::{self, admin_client::AdminClient, batch_answer::Outcome},
};
use tonic::Code;

use super::{
    Replica,
    leases::{HOUR, claim, lease},
    start_group,
    topologies::{Cluster, SentinelGroup, sharded_endpoint, with_documented_acl},
    until, with_timeout,
};
use crate::support::redis::Redis;

async fn windows_are_shared_and_follow_the_upstream(a: &Replica, b: &Replica) {
    let limits = [
        "5/hour sliding",
        "5/hour fixed",
        "5/year calendar Pacific/Auckland",
        "1/hour burst 9; 5/minute sliding",
    ];
    for (number, limits) in limits.into_iter().enumerate() {
        let claim = claim(&format!("window/{number}"), limits);
        assert!(a.take(&[&claim], None).await.unwrap());
        assert_eq!(b.remaining(&claim).await, 4);
        let adjustments = vec![proto::Adjustment {
            key: claim.key.clone(),
            limit_spec: limits.into(),
            at_most: Some(1),
            ..Default::default()
        }];
        let report = proto::AdjustRequest { adjustments };
        b.server.stub().await.adjust(report).await.unwrap();
        assert!(a.take(&[&claim], None).await.unwrap());
        assert!(!b.take(&[&claim], None).await.unwrap());
    }
    let request = proto::ListBucketsRequest {
        prefix: "window/".into(),
        ..Default::default()
    };
    let mut admin = AdminClient::new(b.server.channel().await);
    let mut listed = admin
        .list_buckets(request)
        .await
        .unwrap()
        .into_inner()
        .buckets;
    listed.sort_by_key(|bucket| bucket.key.clone());
    let described = listed.iter().map(|it| (it.remaining(), it.parts.len()));
    assert_eq!(
        Vec::from_iter(described),
        [(0.0, 0), (0.0, 0), (0.0, 0), (0.0, 2)]
    );
    assert_eq!(listed[2].limit_spec, limits[2]);
}

/// On a cluster, the three keys are on different nodes.
async fn a_repeat_on_another_server_takes_nothing(a: &Replica, b: &Replica) {
    let [rate, x, y] = [0, 1, 2].map(|node| format!("{}repeat", Cluster::tag_on(node)));
    let claims = [
        &claim(&rate, "1/day burst 3"),
        &claim(&x, "3 concurrent"),
        &claim(&y, "3 concurrent; 3/day fixed"),
    ];
    let held = lease("once", HOUR, &claims[1..]);
    for replica in [a, b, a] {
        assert!(replica.take(&claims, Some(&held)).await.unwrap());
    }
    for claim in claims {
        assert_eq!(b.remaining(claim).await, 2);
    }
    let other_claims = b.take(&claims[..2], Some(&held)).await;
    assert_eq!(other_claims.unwrap_err().code(), Code::InvalidArgument);

    assert!(b.renew(&held).await);
    let mut admin = AdminClient::new(a.server.channel().await);
    let reset = proto::ResetBucketRequest { key: x };
    admin.reset_bucket(reset).await.unwrap();
    assert!(!b.renew(&held).await);
    let partly_live = b.take(&claims, Some(&held)).await;
    assert_eq!(partly_live.unwrap_err().code(), Code::InvalidArgument);
    assert_eq!(a.remaining(claims[0]).await, 2);
}

async fn a_fault_fails_only_its_own_call_of_a_batch(replica: &Replica) {
    let (rate, slot) = (
        claim("{a}batch", "9/day fixed"),
        claim("{b}batch", "9 concurrent"),
    );
    let request = |lease| proto::TryConsumeRequest {
        claims: vec![rate.clone(), slot.clone()],
        lease,
        ..Default::default()
    };
    let leases = [Some("first"), None, Some("last")];
    let requests = leases
        .map(|id| request(id.map(|id| lease(id, HOUR, &[]))))
        .into();
    let mut stub = replica.server.stub().await;
    let batch = stub.batch_try_consume(proto::BatchTryConsumeRequest { requests });
    let answers = batch.await.unwrap().into_inner().answers;
    let reasons = answers
        .into_iter()
        .map(|answer| match answer.outcome.unwrap() {
            Outcome::Response(response) => response.allowed().to_string(),
            Outcome::Error(error) => error.reason,
        });
    assert_eq!(
        Vec::from_iter(reasons),
        ["true", Reason::LeaseRequired.as_str(), "true"]
    );
    assert_eq!(replica.remaining(&rate).await, 7);
    assert!(replica.is_serving("store").await);
}

async fn a_release_and_an_expiry_wake_a_waiter_on_another_server(a: &Replica, b: &Replica) {
    let slot = claim("wake", "1 concurrent");
    let [first, second, last] = ["first", "second", "last"].map(|id| lease(id, HOUR, &[&slot]));
    a.acquire(&[&slot], Some(&first)).await;
    let release = async {
        b.await_waiters(1).await;
        a.release(&first).await;
    };
    with_timeout(join(b.acquire(&[&slot], Some(&second)), release)).await;

    // The waiter has seen an expiry in an hour, and must learn of the earlier one.
    let shorten = async {
        a.await_waiters(1).await;
        assert!(
            b.renew(&lease("second", Duration::from_millis(200), &[&slot]))
                .await
        );
    };
    with_timeout(join(a.acquire(&[&slot], Some(&last)), shorten)).await;
    assert!(!b.renew(&second).await);
}

async fn suite(store: &str) {
    let [a, b] = &start_group(store).await;
    windows_are_shared_and_follow_the_upstream(a, b).await;
    a_repeat_on_another_server_takes_nothing(a, b).await;
    a_fault_fails_only_its_own_call_of_a_batch(a).await;
    a_release_and_an_expiry_wake_a_waiter_on_another_server(a, b).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_redis_under_the_documented_acl() {
    let redis = [Redis::start()];
    let url = with_documented_acl(&redis[0].url(), &redis);
    suite(&url).await;
    assert!(redis[0].query::<Vec<redis::Value>>("ACL LOG").is_empty());

    let replica = Replica::start(&url, &[]).await;
    let brief = claim(
        "brief",
        "1/s sliding; 1/s fixed; 1/s calendar; 1 concurrent",
    );
    let lease = lease("brief", Duration::from_secs(1), &[]);
    assert!(replica.take(&[&brief], Some(&lease)).await.unwrap());
    let is_stored = || redis[0].query::<bool>("EXISTS paceline:v1:bucket:brief");
    until("an unused key to expire", async || !is_stored()).await;
}

#[tokio::test]
#[ignore = "needs valkey-server"]
async fn on_a_valkey_cluster_under_the_documented_acl() {
    let cluster = Cluster::start_with("valkey-server");
    suite(&with_documented_acl(&cluster.url(), &cluster.nodes)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_a_redis_cluster() {
    suite(&Cluster::start().url()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_shards_behind_one_endpoint() {
    suite(&sharded_endpoint("redis-server").url()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn on_sentinels() {
    suite(&SentinelGroup::start().url()).await;
}
