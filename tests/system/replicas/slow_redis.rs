//! Tests of waiters whose server is far from Redis.

use std::time::Duration;

use paceline::{
    Reason,
    client::{Claim, Limit},
};
use tokio::time::timeout;

use super::{Replica, slow_claim, until};
use crate::support::{redis::Redis, tcp_relay::TcpRelay};

const SETTLING_TIME: Duration = Duration::from_secs(5);

/// Starts a server that is 100 ms from Redis each way, and one that is next to it.
async fn far_and_near(redis: &Redis) -> (TcpRelay, Replica, Replica) {
    let relay = TcpRelay::start(&[&format!("127.0.0.1:{}", redis.port)]);
    let far = Replica::start(&format!("redis://{}", relay.address), &[]).await;
    far.await_decisions().await;
    relay.set_delay(Duration::from_millis(100));
    (relay, far, Replica::start(&redis.url(), &[]).await)
}

/// Checks that no refused call is charged. Returns true if hardly any cancelled one is.
async fn charges_agree_after_calls_that_end_at_any_time() -> bool {
    let redis = Redis::start();
    let (_relay, far, near) = far_and_near(&redis).await;
    // Each call is due a second after its bucket is emptied. The waits end before, during and after
    // the round trip for its tokens. Half of them end by `max_wait`, and half by cancellation.
    let call = async |number: u64| {
        let paced = Claim::new(format!("paced/{number}")).limit(Limit::per_second(1));
        let counted = slow_claim(&format!("counted/{number}"), 10);
        assert!(near.client.try_consume(&paced).await.unwrap().allowed);
        let acquire = far.client.acquire([paced, counted.clone()]);
        let wait = Duration::from_millis(900 + number / 2 * 25);
        let (granted, may_race) = if number.is_multiple_of(2) {
            let error = acquire.max_wait(wait).await.err();
            assert!(
                error
                    .iter()
                    .all(|it| it.reason() == Some(Reason::RateLimited)),
                "{error:?}"
            );
            (error.is_none(), false)
        } else {
            (timeout(wait, acquire).await.is_ok(), true)
        };
        (counted, granted, may_race)
    };
    let calls = futures_util::future::join_all((0..48).map(call)).await;
    let mismatches = async |of_cancelled: bool| {
        let mut count = 0;
        for (counted, granted, _) in calls.iter().filter(|call| call.2 == of_cancelled) {
            let read = near.client.try_consume(counted.clone().tokens(0)).await;
            count += usize::from((read.unwrap().buckets[0].remaining < 9.5) != *granted);
        }
        count
    };
    until("refused calls to be uncharged", async || {
        mismatches(false).await == 0
    })
    .await;
    // A cancellation can still cross the response on its way to the caller.
    let refunds = until("the refunds", async || mismatches(true).await <= 3);
    timeout(SETTLING_TIME, refunds).await.is_ok()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_acquire_that_ends_during_a_round_trip_is_granted_or_not_charged() {
    // If this thread is starved, many cancellations cross their responses at once.
    for _ in 0..4 {
        if charges_agree_after_calls_that_end_at_any_time().await {
            return;
        }
    }
    panic!("calls that were cancelled stayed charged");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_acquire_that_is_cancelled_during_its_first_round_trip_is_not_charged() {
    let redis = Redis::start();
    let (relay, far, near) = far_and_near(&redis).await;
    // On a busy machine the reply can time out, or arrive too soon. Without the refund no try passes.
    for number in 0..10 {
        relay.set_delay(Duration::ZERO);
        far.await_decisions().await;
        relay.set_delay(Duration::from_millis(200));
        let claim = slow_claim(&number.to_string(), 10);
        let remaining = async || {
            let read = near.client.try_consume(claim.clone().tokens(0)).await;
            read.unwrap().buckets[0].remaining.round()
        };
        // The caller leaves once Redis has taken its token, while the reply is still on its way.
        tokio::select! {
            _ = far.client.acquire(&claim).into_future() => continue,
            () = until("the charge", async || remaining().await == 9.0) => {}
        }
        let refund = until("the refund", async || remaining().await == 10.0);
        if timeout(SETTLING_TIME, refund).await.is_ok() {
            return;
        }
    }
    panic!("the token was never refunded");
}
