//! W1 to W5: the order in which waiters are granted, and when a wait fails.

use std::time::Duration;

use tonic_types::StatusExt;

use crate::support::*;

fn request(claim: &Claim, priority: i32, max_wait: Option<u64>) -> AcquireRequest {
    AcquireRequest {
        claims: vec![claim.clone()],
        priority,
        max_wait: max_wait.and_then(ms),
        ..Default::default()
    }
}

/// Returns when the waiter was refused, and the retry delay in its error.
async fn rate_limited_at(waiter: Waiter) -> (u64, u64) {
    let (time, status) = failed_at(waiter).await;
    assert_eq!(code_and_reason(&status), "ResourceExhausted RATE_LIMITED");
    (
        time,
        status
            .get_details_retry_info()
            .unwrap()
            .retry_delay
            .unwrap()
            .as_millis() as u64,
    )
}

#[tokio::test(start_paused = true)]
async fn w1_twenty_callers_at_five_a_second_go_in_order_of_arrival() {
    let server = TestServer::start().await;
    let times = granted_at(server.acquire_many(&[claim("k", 5.0, 5)], 20).await).await;
    assert_eq!(
        times,
        [0; 5]
            .into_iter()
            .chain((1..=15).map(|n| n * 200))
            .collect::<Vec<_>>()
    );
}

#[tokio::test(start_paused = true)]
async fn w1_priority_goes_before_arrival() {
    let (server, k) = (TestServer::start().await, claim("k", 10.0, 1));
    server.take(&[k.one()]).await;
    let mut waiters = Vec::new();
    for priority in [0, 0, i32::MIN, i32::MAX, 0] {
        waiters.push(server.acquire_with(request(&k, priority, None)).await);
    }
    assert_eq!(granted_at(waiters).await, [200, 300, 500, 100, 400]);
}

#[tokio::test(start_paused = true)]
async fn w1_a_large_claim_yields_only_to_a_higher_priority() {
    let (server, k) = (TestServer::start().await, claim("k", 10.0, 10));
    server.take(&[k.with_tokens(10)]).await;
    let large = server.acquire(&[k.with_tokens(8)]).await;
    let small = server.acquire(&[k.one()]).await;
    sleep(500).await;
    assert!(!server.take(&[k.one()]).await.allowed());
    assert!(
        server
            .try_take(&[k.with_tokens(2)], 1)
            .await
            .unwrap()
            .allowed()
    );
    let (time, answer) = large.await.unwrap();
    assert_eq!((time, as_ms(answer.unwrap().waited)), (1000, 1000));
    assert_eq!(granted_at([small]).await, [1100]);
}

#[tokio::test(start_paused = true)]
async fn w1_a_waiter_never_delays_callers_that_ask_for_less_headroom() {
    let (server, k) = (TestServer::start().await, claim("k", 1.0, 10));
    server.take(&[k.with_tokens(6)]).await;
    let bulk = server.acquire(&[k.with_tokens(3).with_headroom(4)]).await;
    sleep(1000).await;
    assert!(!server.take(&[k.with_headroom(4)]).await.allowed());
    assert!(server.take(&[k.with_headroom(3)]).await.allowed());
    let urgent = server.acquire(&[k.with_tokens(5)]).await;
    assert_eq!(granted_at([urgent, bulk]).await, [2000, 9000]);
}

#[tokio::test(start_paused = true)]
async fn w1_a_saturating_job_shuts_out_try_consume_unless_it_leaves_headroom() {
    for (headroom, passes) in [(0, 0), (3, 3)] {
        let (server, k) = (TestServer::start().await, claim("k", 10.0, 10));
        let _worker = server.worker(4, echo_after(0)).await;
        let _job = server
            .job(
                JobSpec {
                    claims: vec![k.with_tokens(2).with_headroom(headroom)],
                    ..spec()
                },
                items(100),
            )
            .await;
        sleep(1120).await;
        let mut passed = 0;
        while server.take(&[k.one()]).await.allowed() {
            passed += 1;
        }
        assert_eq!(passed, passes);
    }
}

#[tokio::test(start_paused = true)]
async fn b2_a_wait_queue_reaches_five_thousand_a_second_on_millisecond_timers() {
    let (server, k) = (TestServer::start().await, claim("k", 5000.0, 1));
    let times = granted_at(server.acquire_many(&[k], 501).await).await;
    assert_eq!((times[0], times[1], times[500]), (0, 1, 100));
    assert_paced(&times, 5000.0, 1);
}

#[tokio::test(start_paused = true)]
async fn b2_a_server_that_was_frozen_grants_no_burst() {
    let (server, k) = (TestServer::start().await, claim("k", 100.0, 1));
    let waiters = server.acquire_many(&[k], 6).await;
    tokio::time::advance(Duration::from_secs(3)).await;
    assert_eq!(granted_at(waiters).await, [0, 3000, 3000, 3010, 3020, 3030]);
}

#[tokio::test(start_paused = true)]
async fn w3_waiters_behind_a_cancelled_waiter_move_up_at_once() {
    let (server, k) = (TestServer::start().await, claim("k", 1.0, 10));
    server.take(&[k.with_tokens(10)]).await;
    let gone = server.acquire_many(&[k.with_tokens(9)], 300).await;
    let behind = server.acquire_many(&[k.with_tokens(2)], 2).await;
    sleep(3000).await;
    gone.iter().for_each(Waiter::abort);
    assert_eq!(granted_at(behind).await, [3000, 4000]);
}

#[tokio::test(start_paused = true)]
async fn w4_a_wait_that_cannot_fit_max_wait_fails_at_once_and_one_that_just_fits_is_granted() {
    let (server, k) = (TestServer::start().await, claim("k", 1.0, 1));
    let _ahead = server.acquire_many(&[k.one()], 3).await;
    for max_wait in [0, 2999] {
        assert_eq!(
            rate_limited_at(server.acquire_with(request(&k, 0, Some(max_wait))).await).await,
            (0, 3000)
        );
    }
    let mut with_deadline = tonic::Request::new(request(&k, 0, None));
    with_deadline.set_timeout(Duration::from_secs(2));
    assert_eq!(
        rate_limited_at(server.acquire_with(with_deadline).await).await,
        (0, 3000)
    );
    assert_eq!(
        granted_at([server.acquire_with(request(&k, 0, Some(3000))).await]).await,
        [3000]
    );
}

#[tokio::test(start_paused = true)]
async fn w4_a_wait_that_a_pause_extends_fails_at_max_wait_or_just_before_the_deadline() {
    let (server, k) = (TestServer::start().await, claim("k", 100.0, 1));
    server.take(&[k.one()]).await;
    let mut waiters = vec![server.acquire_with(request(&k, 0, Some(700))).await];
    for deadline in [200, 2000] {
        let mut request = tonic::Request::new(request(&k, 0, Some(5000)));
        request.set_timeout(Duration::from_millis(deadline));
        waiters.push(server.acquire_with(request).await);
    }
    server.pause(&k, 9000).await;
    let mut times = Vec::new();
    for waiter in waiters {
        times.push(rate_limited_at(waiter).await.0);
    }
    assert_eq!(times, [700, 180, 1950]);
}

#[tokio::test(start_paused = true)]
async fn w4_waiters_blocked_on_another_bucket_do_not_make_a_call_fail_at_once() {
    let (server, global) = (TestServer::start().await, claim("global", 10.0, 1));
    server.take(&[global.one()]).await;
    let _one_tenant = server
        .acquire_many(&[global.one(), slow_claim("tenant", 1)], 50)
        .await;
    assert_eq!(
        granted_at([server.acquire_with(request(&global, 0, Some(500))).await]).await,
        [200]
    );
}

#[tokio::test(start_paused = true)]
async fn w5_an_empty_tenant_stalls_the_global_bucket_by_one_claim_at_most() {
    let (server, global, tenant) = (
        TestServer::start().await,
        claim("global", 10.0, 5),
        claim("tenant", 0.5, 1),
    );
    server.take(&[global.with_tokens(5), tenant.one()]).await;
    let stuck = server.acquire(&[global.with_tokens(3), tenant]).await;
    let others = granted_at(server.acquire_many(&[global], 20).await).await;
    assert_eq!(granted_at([stuck]).await, [2000]);
    assert_eq!(
        others,
        (1..=17).chain(21..=23).map(|n| n * 100).collect::<Vec<_>>()
    );
}

#[tokio::test(start_paused = true)]
async fn w5_a_caller_of_two_busy_buckets_is_not_starved() {
    let (server, a, b) = (
        TestServer::start().await,
        claim("a", 4.0, 1),
        claim("b", 10.0, 1),
    );
    let _before = (
        server.acquire_many(&[a.one()], 3).await,
        server.acquire_many(&[b.one()], 3).await,
    );
    let both = server.acquire(&[a.one(), b.one()]).await;
    let _after = (
        server.acquire_many(&[a], 30).await,
        server.acquire_many(&[b], 60).await,
    );
    assert_eq!(granted_at([both]).await, [750]);
}

#[tokio::test(start_paused = true)]
async fn w5_try_consume_leaves_the_reservation_of_a_waiter_that_is_nearly_due() {
    let (server, a, b) = (
        TestServer::start().await,
        claim("a", 1.0, 1),
        claim("b", 10.0, 1),
    );
    server.take(&[a.one()]).await;
    let both = server.acquire(&[a, b.one()]).await;
    sleep(800).await;
    assert!(server.take(&[b.one()]).await.allowed());
    sleep(150).await;
    assert!(!server.take(&[b]).await.allowed());
    assert_eq!(granted_at([both]).await, [1000]);
}
