//! B1 to B9: how buckets refill, grant, change their limits and pause.

use crate::support::*;

/// Makes the claim, and returns whether it was allowed and the remaining tokens.
async fn outcome(server: &TestServer, claim: Claim) -> (bool, f64) {
    let answer = server.take(&[claim]).await;
    assert_eq!(answer.buckets[0].exceeded, !answer.allowed.unwrap());
    (answer.allowed(), answer.buckets[0].remaining())
}

#[tokio::test(start_paused = true)]
async fn b1_a_bucket_of_five_refills_at_two_a_second() {
    let (server, k) = (TestServer::start().await, claim("k", 2.0, 5));
    assert_eq!(outcome(&server, k.with_tokens(2)).await, (true, 3.0));
    assert_eq!(outcome(&server, k.with_tokens(4)).await, (false, 3.0));
    sleep(2000).await;
    assert_eq!(outcome(&server, k.with_tokens(3)).await, (true, 2.0));
}

#[tokio::test(start_paused = true)]
async fn b1_a_bucket_of_ten_refills_at_one_a_second() {
    let (server, k) = (TestServer::start().await, claim("k", 1.0, 10));
    assert_eq!(outcome(&server, k.with_tokens(10)).await, (true, 0.0));
    assert_eq!(outcome(&server, k.one()).await, (false, 0.0));
    sleep(3000).await;
    assert_eq!(outcome(&server, k.with_tokens(2)).await, (true, 1.0));
}

#[tokio::test(start_paused = true)]
async fn b1_the_defaults_are_one_token_one_second_and_capacity_one() {
    let server = TestServer::start().await;
    let bare = Claim {
        key: "k".into(),
        limit: Some(Limit {
            rate: 4.0,
            ..Default::default()
        }),
        ..Default::default()
    };
    let state = server.take(&[bare]).await.buckets.remove(0);
    let limit = Some(Limit {
        rate: 4.0,
        per: ms(1000),
        capacity: Some(1),
    });
    assert_eq!(
        state,
        BucketState {
            key: "k".into(),
            remaining: Some(0.0),
            limit,
            full_after: ms(250),
            ..Default::default()
        }
    );
}

#[tokio::test(start_paused = true)]
async fn b2_constant_demand_is_granted_the_capacity_plus_the_refill() {
    let (server, k) = (TestServer::start().await, claim("k", 30.0, 4));
    let mut times = Vec::new();
    while server.clock.now() <= 1000 {
        while server.take(&[k.one()]).await.allowed() {
            times.push(server.clock.now());
        }
        sleep(5).await;
    }
    assert_eq!(times.len(), 34);
    assert_paced(&times, 30.0, 4);
}

#[tokio::test(start_paused = true)]
async fn b3_a_refusal_or_an_error_takes_nothing() {
    let (server, group, route) = (
        TestServer::start().await,
        slow_claim("group", 10),
        slow_claim("route", 1),
    );
    assert!(server.take(&[group.one(), route.one()]).await.allowed());
    let refusal = server.take(&[group.one(), route.one()]).await;
    assert_eq!(
        refusal
            .buckets
            .iter()
            .map(|state| state.exceeded)
            .collect::<Vec<_>>(),
        [false, true]
    );
    server
        .try_take(&[slow_claim("group", 2), route.with_tokens(2)], 0)
        .await
        .unwrap_err();
    assert_eq!(server.remaining(&group).await, 9.0);
}

#[tokio::test(start_paused = true)]
async fn b3_claims_on_one_key_add_up_under_the_largest_headroom_and_the_last_limit() {
    let server = TestServer::start().await;
    let claims = [
        slow_claim("k", 3).with_tokens(2).with_headroom(4),
        slow_claim("other", 1).with_tokens(0),
        slow_claim("k", 10).with_headroom(1),
    ];
    let answer = server.take(&claims).await;
    let states: Vec<_> = answer
        .buckets
        .iter()
        .map(|state| (state.key.as_str(), state.remaining()))
        .collect();
    assert_eq!(states, [("k", 7.0), ("other", 1.0), ("k", 7.0)]);
    assert!(server.take(&claims).await.allowed());
    assert!(!server.take(&claims).await.allowed());
}

#[tokio::test(start_paused = true)]
async fn b4_retry_after_is_the_longest_wait_rounded_up() {
    let server = TestServer::start().await;
    let claims = [claim("fast", 100.0, 1), claim("thirds", 3.0, 1)];
    assert_eq!(server.take(&claims).await.retry_after, None);
    assert_eq!(
        server.take(&claims).await.retry_after.unwrap().nanos,
        333_333_334
    );
    sleep(333).await;
    assert_eq!(
        server.take(&claims).await.retry_after.unwrap().nanos,
        333_334
    );
    sleep(1).await;
    assert!(server.take(&claims).await.allowed());
}

#[tokio::test(start_paused = true)]
async fn b4_retry_after_counts_the_waiters_ahead() {
    let (server, k) = (TestServer::start().await, claim("k", 1.0, 1));
    let _waiters = server.acquire_many(&[k.one()], 4).await;
    assert_eq!(as_ms(server.take(&[k.one()]).await.retry_after), 4000);
    assert_eq!(
        as_ms(server.try_take(&[k], 1).await.unwrap().retry_after),
        1000
    );
}

#[tokio::test(start_paused = true)]
async fn b4_a_lowered_capacity_fails_the_waiters_that_can_never_pass() {
    let (server, k, elsewhere) = (
        TestServer::start().await,
        claim("k", 1.0, 10),
        slow_claim("elsewhere", 1),
    );
    server.take(&[k.with_tokens(10), elsewhere.one()]).await;
    let small = server.acquire(&[k.with_tokens(2)]).await;
    let behind = server.acquire(&[k.with_tokens(8)]).await;
    let in_another_queue = server
        .acquire(&[k.with_tokens(3).with_headroom(3), elsewhere])
        .await;
    server.take(&[claim("k", 1.0, 5)]).await;
    for waiter in [behind, in_another_queue] {
        let (time, status) = failed_at(waiter).await;
        assert_eq!(
            (time, code_and_reason(&status).as_str()),
            (0, "InvalidArgument EXCEEDS_CAPACITY")
        );
    }
    assert_eq!(granted_at([small]).await, [2000]);
}

#[tokio::test(start_paused = true)]
async fn b5_a_claim_needs_a_limit_even_if_its_bucket_exists() {
    let server = TestServer::start().await;
    server.take(&[slow_claim("k", 5)]).await;
    let status = server
        .try_take(
            &[Claim {
                limit: None,
                ..slow_claim("k", 5)
            }],
            0,
        )
        .await
        .unwrap_err();
    assert_eq!(code_and_reason(&status), "NotFound NO_LIMIT");
}

#[tokio::test(start_paused = true)]
async fn b6_a_new_limit_keeps_the_balance_unless_the_bucket_is_full() {
    let server = TestServer::start().await;
    server.take(&[claim("k", 1.0, 100).with_tokens(87)]).await;
    assert_eq!(outcome(&server, claim("k", 1.0, 1000)).await, (true, 12.0));
    assert_eq!(outcome(&server, claim("k", 10.0, 5)).await, (true, 4.0));
    sleep(100).await;
    assert_eq!(outcome(&server, claim("k", 1.0, 50)).await, (true, 49.0));
}

#[tokio::test(start_paused = true)]
async fn b6_a_new_limit_applies_to_waiters() {
    let server = TestServer::start().await;
    let waiters = server.acquire_many(&[claim("k", 1.0, 1)], 3).await;
    sleep(500).await;
    assert!(!server.take(&[claim("k", 10.0, 1)]).await.allowed());
    assert_eq!(granted_at(waiters).await, [0, 550, 650]);
}

#[tokio::test(start_paused = true)]
async fn b6_a_job_applies_its_limits_once() {
    for on_items in [false, true] {
        let (server, claims) = (TestServer::start().await, [claim("k", 1.0, 1)]);
        let (for_job, for_items) = if on_items {
            (&[][..], &claims[..])
        } else {
            (&claims[..], &[][..])
        };
        let worker = server.worker(1, echo_after(0)).await;
        let mut job = server
            .job(
                JobSpec {
                    claims: for_job.to_vec(),
                    ..spec()
                },
                vec![item(text(""), for_items); 4],
            )
            .await;
        server.adjust(&claim("k", 10.0, 1), 0).await;
        job.done().await;
        assert_eq!(worker.starts(), [0, 100, 200, 300]);
    }
}

#[tokio::test(start_paused = true)]
async fn b7_at_max_buckets_a_new_key_is_refused_until_a_bucket_refills() {
    let server = TestServer::start_with(|options| options.max_buckets = 2).await;
    server
        .take(&[claim("quick", 10.0, 1), slow_claim("lasting", 5)])
        .await;
    let status = server
        .try_take(&[slow_claim("new", 1)], 0)
        .await
        .unwrap_err();
    assert_eq!(code_and_reason(&status), "ResourceExhausted SERVER_FULL");
    assert_eq!(server.remaining(&slow_claim("new", 1)).await, 1.0);
    sleep(100).await;
    assert!(server.take(&[slow_claim("new", 1)]).await.allowed());
    assert_eq!(server.remaining(&slow_claim("lasting", 5)).await, 4.0001);
}

#[tokio::test(start_paused = true)]
async fn b7_a_full_bucket_with_a_waiter_is_kept() {
    let server = TestServer::start_with(|options| options.max_buckets = 2).await;
    let waiters = server
        .acquire_many(&[claim("quick", 10.0, 1), claim("slower", 0.2, 1)], 2)
        .await;
    sleep(3000).await;
    server
        .try_take(&[slow_claim("new", 1)], 0)
        .await
        .unwrap_err();
    assert_eq!(granted_at(waiters).await, [0, 5000]);
}

#[tokio::test(start_paused = true)]
async fn b8_a_read_always_passes_and_changes_nothing() {
    let (server, k) = (TestServer::start().await, slow_claim("k", 100));
    server.take(&[k.with_tokens(10)]).await;
    let state = server.read(&slow_claim("k", 5)).await;
    assert_eq!(
        (state.remaining(), state.limit.unwrap().capacity()),
        (90.0, 100)
    );
    server.adjust(&k, -95).await;
    server.pause(&k, 1000).await;
    let _waiter = server.acquire(&[k.one()]).await;
    assert_eq!(
        outcome(&server, k.with_tokens(0).with_headroom(500)).await,
        (true, -5.0)
    );
    assert_eq!(
        granted_at([server.acquire(&[k.with_tokens(0)]).await]).await,
        [0]
    );
}

#[tokio::test(start_paused = true)]
async fn b9_the_later_pause_wins_and_no_burst_follows() {
    let (server, k) = (TestServer::start().await, claim("k", 5.0, 50));
    assert_eq!(
        (server.pause(&k, 1000).await, server.pause(&k, 100).await),
        (1000, 1000)
    );
    assert_eq!(server.adjust(&k, 30).await.remaining(), 1.0);
    sleep(400).await;
    let refusal = server.take(&[k.one()]).await;
    assert_eq!(
        (
            as_ms(refusal.retry_after),
            as_ms(refusal.buckets[0].paused_for)
        ),
        (600, 600)
    );
    assert_eq!(
        granted_at(server.acquire_many(&[k.one()], 3).await).await,
        [1000, 1200, 1400]
    );
    assert_eq!(server.read(&k).await.paused_for, None);
}

#[tokio::test(start_paused = true)]
async fn adjust_goes_into_debt_and_a_refund_reaches_waiters() {
    let (server, k) = (TestServer::start().await, claim("k", 1.0, 10));
    assert_eq!(server.adjust(&k, -15).await.remaining(), -5.0);
    let waiter = server.acquire(&[k.one()]).await;
    sleep(1000).await;
    assert_eq!(server.adjust(&k, 100).await.remaining(), 10.0);
    assert_eq!(granted_at([waiter]).await, [1000]);
}

#[tokio::test(start_paused = true)]
async fn a_batch_is_decided_in_order_and_a_bad_request_fails_alone() {
    let server = TestServer::start().await;
    let requests = ["k", "", "k"]
        .map(|key| TryConsumeRequest {
            claims: vec![slow_claim(key, 1)],
            priority: 0,
            ..Default::default()
        })
        .to_vec();
    let answers = server
        .stub()
        .batch_try_consume(BatchTryConsumeRequest { requests })
        .await
        .unwrap()
        .into_inner()
        .answers;
    let outcomes = answers
        .into_iter()
        .map(|answer| match answer.outcome.unwrap() {
            batch_answer::Outcome::Response(response) => Ok(response.allowed()),
            batch_answer::Outcome::Error(error) => Err((error.code, error.reason)),
        });
    assert_eq!(
        outcomes.collect::<Vec<_>>(),
        [Ok(true), Err((3, "INVALID_REQUEST".into())), Ok(false)]
    );
}

#[tokio::test(start_paused = true)]
async fn b9_a_pause_empties_a_bucket_that_fills_within_a_minute_and_not_a_quota() {
    for (capacity, left) in [(60, 1.0), (61, 51.0)] {
        let (server, k) = (TestServer::start().await, claim("k", 1.0, capacity));
        server.take(&[k.with_tokens(10)]).await;
        server.pause(&k, 5000).await;
        assert!(!server.take(&[k.one()]).await.allowed());
        assert_eq!(server.adjust(&k, 3).await.remaining(), left);
        sleep(5000).await;
        assert_eq!(server.remaining(&k).await, left);
        sleep(2000).await;
        assert_eq!(server.remaining(&k).await, left + 2.0);
    }
}

#[tokio::test(start_paused = true)]
async fn b9_an_empty_quota_gains_one_token_during_a_pause() {
    let (server, k) = (TestServer::start().await, claim("k", 1.0, 1000));
    server.take(&[k.with_tokens(1000)]).await;
    server.pause(&k, 5000).await;
    let waiters = server.acquire_many(&[k.one()], 2).await;
    assert_eq!(granted_at(waiters).await, [5000, 6000]);
}
