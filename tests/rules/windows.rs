//! L1 to L6 and L11: windows, several limits on a key, and changing them. Calendar windows follow
//! the wall clock, so their tests are beside the code, which can replace that clock.

use paceline::server::Config;

use crate::support::*;

async fn passes(server: &TestServer, claim: &Claim, calls: usize) -> usize {
    let mut passed = 0;
    for _ in 0..calls {
        passed += usize::from(server.take(&[claim.one()]).await.allowed());
    }
    passed
}

fn balances(state: &BucketState) -> Vec<f64> {
    state.parts.iter().map(BucketState::remaining).collect()
}

async fn report(server: &TestServer, claim: &Claim, left: u64, resets: Option<u64>) -> BucketState {
    let adjustments = vec![Adjustment {
        key: claim.key.clone(),
        limit_spec: claim.limit_spec.clone(),
        at_most: Some(left),
        resets_after: resets.and_then(ms),
        ..Default::default()
    }];
    let answer = server.stub().adjust(AdjustRequest { adjustments }).await;
    answer.unwrap().into_inner().buckets.remove(0)
}

#[tokio::test(start_paused = true)]
async fn l1_a_refusal_takes_from_no_limit_and_describes_the_longest_wait() {
    let server = TestServer::start().await;
    let k = limited("k", "2/second fixed; 3/minute sliding; 10/day fixed");
    let granted = server.take(&[k.with_tokens(2)]).await.buckets.remove(0);
    assert_eq!(granted.limit_spec, "2/second fixed");
    assert_eq!(balances(&granted), [0.0, 1.0, 8.0]);

    let refusal = server.take(&[k.with_tokens(2)]).await;
    let state = &refusal.buckets[0];
    assert_eq!(as_ms(refusal.retry_after), 60_000);
    assert_eq!(
        (&*state.limit_spec, state.exceeded),
        ("3/minute sliding", true)
    );
    assert_eq!(balances(state), [0.0, 1.0, 8.0]);
    let lacking: Vec<_> = state.parts.iter().map(|part| part.exceeded).collect();
    assert_eq!(lacking, [true, true, false]);

    let too_large = server.try_take(&[k.with_tokens(3)], 0).await.unwrap_err();
    assert_eq!(
        code_and_reason(&too_large),
        "InvalidArgument EXCEEDS_CAPACITY"
    );
}

#[tokio::test(start_paused = true)]
async fn l1_w1_waiters_keep_to_every_limit_of_their_key() {
    let server = TestServer::start().await;
    let k = limited("k", "10/second; 3/second fixed");
    let times = granted_at(server.acquire_many(&[k], 7).await).await;
    assert_eq!(times, [0, 100, 200, 1000, 1100, 1200, 2000]);
}

#[tokio::test(start_paused = true)]
async fn l2_each_token_comes_back_one_window_after_its_use() {
    let (server, k) = (TestServer::start().await, limited("k", "4/second sliding"));
    server.take(&[k.one()]).await;
    sleep(800).await;
    let times = granted_at(server.acquire_many(&[k], 9).await).await;
    assert_eq!(times, [800, 800, 800, 1000, 1800, 1800, 1800, 2000, 2800]);
}

#[tokio::test(start_paused = true)]
async fn l3_l5_a_fixed_window_opens_with_its_first_grant_and_returns_all_at_once() {
    let (server, k) = (TestServer::start().await, limited("k", "3/minute fixed"));
    sleep(7000).await;
    assert_eq!(passes(&server, &k, 1).await, 1);
    sleep(59_000).await;
    assert_eq!(passes(&server, &k, 5).await, 2);
    let refusal = server.take(&[k.one()]).await;
    let state = &refusal.buckets[0];
    let window = Limit {
        rate: 3.0,
        per: ms(60_000),
        capacity: Some(3),
    };
    assert_eq!((state.limit, state.parts.len()), (Some(window), 0));
    assert_eq!([refusal.retry_after, state.full_after], [ms(1000); 2]);
    sleep(1000).await;
    assert_eq!(passes(&server, &k, 5).await, 3);
}

#[tokio::test(start_paused = true)]
async fn l4_a_refund_cancels_the_oldest_use_and_a_debt_ends_with_its_window() {
    let (server, k) = (TestServer::start().await, limited("k", "4/second sliding"));
    server.take(&[k.with_tokens(2)]).await;
    sleep(500).await;
    server.take(&[k.with_tokens(2)]).await;
    assert_eq!(server.adjust(&k, 2).await.remaining(), 2.0);
    sleep(600).await;
    assert_eq!(server.remaining(&k).await, 2.0);
    assert_eq!(server.adjust(&k, 99).await.remaining(), 4.0);

    for kind in ["sliding", "fixed"] {
        let k = limited(kind, &format!("4/second {kind}"));
        assert_eq!(server.adjust(&k, -100).await.remaining(), -96.0);
        assert_eq!(server.take(&[k.one()]).await.retry_after, ms(1000));
        sleep(1000).await;
        assert_eq!(server.remaining(&k).await, 4.0);
    }
}

#[tokio::test(start_paused = true)]
async fn l4_a_pause_takes_nothing_from_a_window_but_cuts_a_bucket_beside_it() {
    let server = TestServer::start().await;
    let k = limited("k", "5/second sliding; 10/second burst 10");
    assert_eq!(server.pause(&k, 300).await, 300);
    let refusal = server.take(&[k.one()]).await;
    assert_eq!(refusal.retry_after, ms(300));
    assert_eq!(balances(&refusal.buckets[0]), [5.0, 1.0]);

    let window = limited("window", "5/second fixed");
    server.pause(&window, 300).await;
    let times = granted_at(server.acquire_many(&[window], 6).await).await;
    assert_eq!(times, [300, 300, 300, 300, 300, 1300]);
}

#[tokio::test(start_paused = true)]
async fn w4_a_wait_of_several_windows_fails_at_once_only_if_it_is_too_long() {
    for kind in ["sliding", "fixed"] {
        let server = TestServer::start().await;
        let k = limited("k", &format!("2/second {kind}"));
        let ahead = server.acquire_many(&[k.one()], 4).await;
        let wait = |max_wait| {
            server.acquire_with(AcquireRequest {
                claims: vec![k.one()],
                max_wait: ms(max_wait),
                ..Default::default()
            })
        };
        assert_eq!(failed_at(wait(1999).await).await.0, 0);
        assert_eq!(granted_at([wait(2000).await]).await, [2000]);
        assert_eq!(granted_at(ahead).await, [0, 0, 1000, 1000]);
    }
}

#[tokio::test(start_paused = true)]
async fn w5_a_waiter_on_two_busy_windows_that_never_open_together_does_not_starve() {
    let server = TestServer::start().await;
    let [a, b] = ["a", "b"].map(|key| limited(key, "10/second fixed"));
    let _on_a = server.keep_busy(&[a.one()], 0, 20_000);
    sleep(500).await;
    let _on_b = server.keep_busy(&[b.one()], 0, 20_000);
    sleep(100).await;
    let granted = granted_at([server.acquire(&[a, b]).await]).await[0];
    assert!(granted <= 3000, "{granted}");
}

#[tokio::test(start_paused = true)]
async fn w5_a_reservation_in_a_slow_limit_does_not_block_the_fast_one_beside_it() {
    let server = TestServer::start().await;
    let (tenant, shared) = (
        claim("tenant", 0.02, 1),
        limited("shared", "10/second; 1000/day fixed"),
    );
    server.take(&[tenant.one()]).await;
    let blocked = server.acquire(&[tenant, shared.one()]).await;
    let times = granted_at(server.acquire_many(&[shared], 3).await).await;
    assert_eq!(times, [0, 100, 200]);
    assert_eq!(granted_at([blocked]).await, [50_000]);
}

#[tokio::test(start_paused = true)]
async fn l6_use_is_kept_by_kind_and_period_and_alternating_mints_nothing() {
    let server = TestServer::start().await;
    let of = |spec| limited("k", spec);
    assert_eq!(passes(&server, &of("3/hour sliding"), 9).await, 3);
    assert_eq!(passes(&server, &of("5/hour sliding"), 9).await, 2);
    let others = ["2/hour fixed", "2/day sliding", "1/day burst 2"];
    for expected in [2, 0] {
        for spec in others {
            assert_eq!(passes(&server, &of(spec), 9).await, expected, "{spec}");
        }
        assert_eq!(passes(&server, &of("5/hour sliding"), 9).await, 0);
    }
    // A read reports the limit in force, and not its own.
    assert_eq!(
        server.read(&of("9/week fixed")).await.limit_spec,
        "5/hour sliding"
    );
}

#[tokio::test(start_paused = true)]
async fn l6_a_key_remembers_sixteen_limits() {
    let server = TestServer::start().await;
    let of = |seconds: u64| limited("k", &format!("1/{seconds}s fixed"));
    for seconds in 1..=16 {
        assert!(server.take(&[of(seconds)]).await.allowed());
    }
    let error = server.try_take(&[of(17)], 0).await.unwrap_err();
    assert_eq!(code_and_reason(&error), "InvalidArgument INVALID_REQUEST");
    assert!(!server.take(&[of(16)]).await.allowed());
    sleep(1000).await;
    assert!(server.take(&[of(17)]).await.allowed());
}

#[tokio::test(start_paused = true)]
async fn l6_a_new_limit_applies_to_those_who_wait() {
    let (server, k) = (TestServer::start().await, limited("k", "1/hour fixed"));
    let waiters = server.acquire_many(&[k], 3).await;
    sleep(100).await;
    server.adjust(&limited("k", "3/hour fixed"), 0).await;
    assert_eq!(granted_at(waiters).await, [0, 100, 100]);
}

#[tokio::test(start_paused = true)]
async fn b5_a_shadow_window_counts_but_never_refuses_and_its_slots_need_no_lease() {
    let config = "[[limits]]\nkey = '*'\nrate = '2/hour sliding; 1 concurrent'\nshadow = true";
    let server = TestServer::start_with(|it| it.config = Some(Config::Text(config.into()))).await;
    let k = limited("k", "");
    assert_eq!(passes(&server, &k, 3).await, 3);
    let answer = server.take(&[k.one()]).await;
    assert!(answer.buckets[0].exceeded && answer.lease.is_none());
    assert_eq!(balances(&answer.buckets[0]), [0.0, 1.0]);
}

#[tokio::test(start_paused = true)]
async fn l11_a_report_lowers_only_the_shortest_limit() {
    let server = TestServer::start().await;
    let k = limited("k", "1000/day fixed; 60/minute sliding; 8 concurrent");
    for (left, expected) in [(40, 40.0), (40, 40.0), (70, 40.0), (0, 0.0)] {
        let state = report(&server, &k, left, None).await;
        assert_eq!(balances(&state), [1000.0, expected, 8.0]);
    }
    assert_eq!(balances(&server.adjust(&k, -5).await), [995.0, -5.0, 8.0]);
}

#[tokio::test(start_paused = true)]
async fn l11_a_report_with_a_reset_moves_the_fixed_window_and_its_waiters() {
    let server = TestServer::start().await;
    let k = limited("k", "10/second burst 10; 5000/hour fixed");
    assert_eq!(
        balances(&report(&server, &k, 0, Some(90_000)).await),
        [10.0, 0.0]
    );
    let waiter = server.acquire(&[k.one()]).await;
    report(&server, &k, 7, Some(5000)).await;
    assert_eq!(
        balances(&report(&server, &k, 7, Some(0)).await),
        [10.0, 0.0]
    );
    assert_eq!(granted_at([waiter]).await, [5000]);
    assert_eq!(balances(&server.read(&k).await), [9.0, 4999.0]);
}

#[tokio::test(start_paused = true)]
async fn a_limit_and_a_spec_together_are_refused() {
    let server = TestServer::start().await;
    let both = Claim {
        limit: limit(1.0, 1),
        ..limited("k", "5/day fixed")
    };
    let error = server.try_take(&[both], 0).await.unwrap_err();
    assert_eq!(code_and_reason(&error), "InvalidArgument INVALID_REQUEST");
    assert!(
        error
            .message()
            .starts_with("claims[0].limit and limit_spec"),
        "{error}"
    );
}
