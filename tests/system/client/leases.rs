//! Leases on the slots of `concurrent` limits.

use std::{pin::pin, time::Duration};

use futures_util::{FutureExt, future::join_all};
use paceline::{
    Reason,
    client::{Claim, Client, Error, Lease},
    proto::{ResetBucketRequest, admin_client::AdminClient},
};
use tonic::Status;

use super::{
    HOUR,
    proxy::{Fault, Proxy},
    remaining, with_timeout,
};
use crate::{
    replicas::slow_claim,
    support::{Server, until},
};

const RENEW: &str = "RenewLeases";
const RELEASE: &str = "ReleaseLeases";
/// A lease with this `ttl` is renewed often, and yet survives a busy machine.
const SHORT_TTL: Duration = Duration::from_secs(3);

fn slots(key: &str, count: u64) -> Claim {
    Claim::new(key).limit_spec(format!("{count} concurrent").parse().unwrap())
}

async fn hold(client: &Client, claim: Claim, ttl: Duration) -> Lease {
    let (decision, lease) = client.try_consume(claim).leased().ttl(ttl).await.unwrap();
    assert!(decision.allowed && lease.has_slots());
    lease
}

async fn await_free(client: &Client, claim: Claim, count: u64) {
    until("the free slots", async || {
        remaining(client, claim.clone()).await == count
    })
    .await;
}

#[tokio::test]
async fn a_slot_is_held_until_its_lease_is_released_or_dropped() {
    let proxy = Proxy::start().await;
    let (client, slot) = (&proxy.client, slots("k", 1));
    let unleased = client.try_consume(&slot).await.unwrap_err();
    assert_eq!(unleased.reason(), Some(Reason::LeaseRequired));

    let first = hold(client, slot.clone(), HOUR).await;
    let (refusal, nothing) = client.try_consume(&slot).leased().await.unwrap();
    assert!(!refusal.allowed && !nothing.has_slots());
    first.release().await.unwrap();

    let second = hold(client, slot.clone(), HOUR).await;
    let waiter = tokio::spawn(client.acquire(&slot).leased().ttl(HOUR).into_future());
    proxy.await_calls("Acquire", 1).await;
    std::thread::spawn(move || drop(second)).join().unwrap();
    let (_, third) = with_timeout(waiter).await.unwrap().unwrap();
    assert_eq!(remaining(client, slot.clone()).await, 0);

    drop(third);
    client.wait_for_releases().await;
    assert_eq!(
        (remaining(client, slot).await, proxy.calls(RELEASE)),
        (1, 3)
    );
}

#[tokio::test]
async fn asking_for_a_lease_on_other_keys_causes_no_further_calls() {
    let proxy = Proxy::start().await;
    let (client, claim) = (&proxy.client, slow_claim("k", 1));
    let (_, lease) = client.acquire(&claim).leased().await.unwrap();
    assert!(!lease.has_slots() && !lease.is_lost() && lease.lost().now_or_never().is_none());
    lease.release().await.unwrap();
    assert!(!client.try_consume(&claim).leased().await.unwrap().0.allowed);
    client
        .acquire(&claim)
        .max_wait(Duration::ZERO)
        .leased()
        .await
        .unwrap_err();
    client.try_consume("unknown").leased().await.unwrap_err();
    client.wait_for_releases().await;
    assert_eq!((proxy.calls(RENEW), proxy.calls(RELEASE)), (0, 0));
}

#[tokio::test]
async fn leases_outlive_their_ttl_and_share_renewals_and_releases() {
    let proxy = Proxy::start().await;
    let leases = join_all((0..50).map(|_| hold(&proxy.client, slots("k", 50), SHORT_TTL))).await;
    tokio::time::sleep(SHORT_TTL + SHORT_TTL / 10).await;
    assert!(!leases.iter().any(Lease::is_lost));
    assert_eq!(remaining(&proxy.direct, slots("k", 50)).await, 0);
    assert!(proxy.calls(RENEW) < 25);

    drop(leases);
    proxy.client.wait_for_releases().await;
    assert_eq!(remaining(&proxy.direct, slots("k", 50)).await, 50);
    assert_eq!(proxy.calls(RELEASE), 1);
}

#[tokio::test]
async fn a_revoked_lease_is_lost_and_others_are_not() {
    let proxy = Proxy::start().await;
    let revoked = hold(&proxy.client, slots("revoked", 1), SHORT_TTL).await;
    let kept = hold(&proxy.client, slots("kept", 1), SHORT_TTL).await;
    let mut admin = AdminClient::new(proxy.server.channel());
    let key = "revoked".into();
    admin
        .reset_bucket(ResetBucketRequest { key })
        .await
        .unwrap();
    with_timeout(revoked.lost()).await;
    assert!(revoked.is_lost() && !kept.is_lost());
}

#[tokio::test]
async fn a_lease_whose_renewals_fail_or_stall_is_lost() {
    for fault in [Fault::Reject(Status::unavailable("")), Fault::Stall] {
        let proxy = Proxy::start().await;
        proxy.set_fault(RENEW, fault);
        let lease = hold(&proxy.client, slots("k", 1), Duration::from_millis(200)).await;
        with_timeout(lease.lost()).await;
        assert!(lease.is_lost());
    }
}

#[tokio::test]
async fn a_call_that_fails_after_its_grant_releases_its_slot() {
    let proxy = Proxy::start().await;
    for method in ["TryConsume", "BatchTryConsume", "Acquire"] {
        proxy.set_fault(method, Fault::LoseAnswer);
    }
    let (client, slot) = (&proxy.client, slots("k", 9));
    let tries = (0..5).map(|_| client.try_consume(&slot).leased().ttl(HOUR).into_future());
    assert!(join_all(tries).await.iter().all(Result::is_err));
    client.acquire(&slot).leased().ttl(HOUR).await.unwrap_err();
    client.wait_for_releases().await;
    assert_eq!(remaining(&proxy.direct, slot).await, 9);
}

#[tokio::test]
async fn a_call_that_is_cancelled_after_its_grant_releases_its_slot() {
    let proxy = Proxy::start().await;
    for method in ["TryConsume", "BatchTryConsume", "Acquire"] {
        proxy.set_fault(method, Fault::Stall);
    }
    let (client, slot) = (&proxy.client, slots("k", 9));
    let tries = (0..5).map(|_| client.try_consume(&slot).leased().ttl(HOUR).into_future());
    tokio::select! {
        _ = join_all(tries) => unreachable!(),
        _ = client.acquire(&slot).leased().ttl(HOUR) => unreachable!(),
        () = await_free(&proxy.direct, slot.clone(), 3) => {}
    }
    await_free(&proxy.direct, slot, 9).await;
}

#[tokio::test]
async fn a_release_that_fails_is_repeated_in_the_background() {
    let proxy = Proxy::start().await;
    let lease = hold(&proxy.client, slots("k", 1), HOUR).await;
    proxy.set_fault(RELEASE, Fault::Reject(Status::unavailable("")));
    assert!(matches!(
        lease.release().await,
        Err(Error::Unavailable { .. })
    ));
    proxy.await_calls(RELEASE, 3).await;
    proxy.set_fault(RELEASE, None);
    await_free(&proxy.direct, slots("k", 1), 1).await;
}

#[tokio::test]
async fn a_release_that_the_server_rejects_does_not_fail_those_sent_with_it() {
    let server = Server::start(&[]);
    let client = Client::connect(&server.address).await.unwrap();
    let leases = join_all((0..4).map(|_| hold(&client, slots("k", 4), HOUR))).await;
    // Cancelling this call queues a release with a key that is too long.
    let invalid = client.acquire("k".repeat(2000)).leased();
    assert!(pin!(invalid.into_future()).now_or_never().is_none());
    drop(leases);
    client.wait_for_releases().await;
    assert_eq!(remaining(&client, slots("k", 4)).await, 4);
}
