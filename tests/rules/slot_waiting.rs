//! L9: waiting for slots is fair, holds up no other tenant, and starves nobody.

use crate::support::*;

/// Returns the longest time between two grants.
fn longest_gap(grants: &[u64]) -> u64 {
    (grants.windows(2).map(|pair| pair[1] - pair[0]).max()).unwrap()
}

#[tokio::test(start_paused = true)]
async fn l9_w1_small_claims_do_not_overtake_a_large_one() {
    let (server, k) = (TestServer::start().await, limited("k", "3 concurrent"));
    for ttl in [100, 200, 300] {
        server.try_hold(&[k.one()], lease("", ttl)).await.unwrap();
    }
    let large = server
        .wait_to_hold(&[k.with_tokens(3)], lease("", 100))
        .await;
    let small = server.wait_to_hold(&[k.one()], lease("", 100)).await;
    sleep(250).await;
    assert_eq!(server.hold(&[k.one()]).await, None);
    assert_eq!(granted_at([large, small]).await, [300, 400]);
}

#[tokio::test(start_paused = true)]
async fn l9_w4_a_wait_for_a_slot_is_never_hopeless() {
    let (server, k) = (TestServer::start().await, limited("k", "1 concurrent"));
    let held = server.hold(&[k.one()]).await.unwrap();
    let wait = |max_wait| {
        server.acquire_with(AcquireRequest {
            claims: vec![k.one()],
            max_wait: ms(max_wait),
            lease: Some(Lease::default()),
            ..Default::default()
        })
    };
    assert_eq!(failed_at(wait(0).await).await.0, 0);
    let (first, second) = (wait(200).await, wait(300).await);
    sleep(150).await;
    server.release(&held).await;
    assert_eq!(granted_at([first]).await, [150]);
    let (time, status) = failed_at(second).await;
    assert!(status.message().contains("free slots"), "{status}");
    assert_eq!(
        (time, &*code_and_reason(&status)),
        (300, "ResourceExhausted RATE_LIMITED")
    );
}

#[tokio::test(start_paused = true)]
async fn l9_a_tenant_whose_slots_are_full_holds_up_nobody_on_a_shared_key() {
    for (shared, hold) in [
        ("10/second", 0),
        ("1/100ms sliding", 0),
        ("1 concurrent", 100),
    ] {
        let server = TestServer::start().await;
        let (tenant, shared) = (limited("tenant", "1 concurrent"), limited("shared", shared));
        server.hold(&[tenant.one()]).await.unwrap();
        let other_tenant = server.keep_busy(&[shared.one()], hold, 30_000);
        sleep(50).await;
        for _ in 0..20 {
            server
                .wait_to_hold(&[shared.one(), tenant.one()], Lease::default())
                .await;
        }
        assert_eq!(longest_gap(&other_tenant.await.unwrap()), 100, "{shared:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn l9_a_tenant_whose_bucket_is_empty_keeps_no_shared_slot() {
    let server = TestServer::start().await;
    let (tenant, shared) = (claim("tenant", 1.0, 1), limited("shared", "1 concurrent"));
    let both = [tenant, shared.one()];
    let slow_tenant: Vec<_> = (0..10)
        .map(|_| server.keep_busy(&both, 10, 20_000))
        .collect();
    let other_tenant = server.keep_busy(&[shared], 20, 20_000).await.unwrap();
    assert!(longest_gap(&other_tenant) <= 30, "{other_tenant:?}");
    let mut grants = 0;
    for caller in slow_tenant {
        grants += caller
            .await
            .unwrap()
            .iter()
            .filter(|&&time| time < 20_000)
            .count();
    }
    assert!(grants >= 19, "{grants}");
}

#[tokio::test(start_paused = true)]
async fn l9_a_waiter_on_a_busy_slot_and_another_busy_key_does_not_starve() {
    for (other, hold) in [("1 concurrent", 300), ("1/300ms", 0), ("1/300ms fixed", 0)] {
        let server = TestServer::start().await;
        let (slot, other) = (limited("slot", "1 concurrent"), limited("other", other));
        // The two keys are never free at the same time, and each has a caller waiting already.
        let _busy = [(); 2].map(|()| server.keep_busy(&[slot.one()], 300, 60_000));
        sleep(150).await;
        let _busy = [(); 2].map(|()| server.keep_busy(&[other.one()], hold, 60_000));
        sleep(1000).await;
        let waiter = server
            .wait_to_hold(&[slot, other.one()], lease("", 100))
            .await;
        let granted = granted_at([waiter]).await[0];
        assert!(granted < 3000, "{other:?} at {granted}");
    }
}

#[tokio::test(start_paused = true)]
async fn l9_waiters_that_were_passed_over_keep_a_free_slot_for_one_second_in_ten() {
    let server = TestServer::start().await;
    let [tenant, shared] = ["tenant", "shared"].map(|key| limited(key, "1 concurrent"));
    let first = server.hold(&[tenant.one()]).await.unwrap();
    let other_tenant = server.keep_busy(&[shared.one()], 100, 60_000);
    sleep(10).await;
    for _ in 0..5 {
        server
            .wait_to_hold(&[shared.one(), tenant.one()], Lease::default())
            .await;
    }
    sleep(240).await;
    // The tenant's slot is free only while the shared one is not, and is then taken for good.
    server.release(&first).await;
    server.hold(&[tenant.one()]).await.unwrap();
    let grants = other_tenant.await.unwrap();
    let delays = grants.windows(2).filter(|pair| pair[1] - pair[0] > 100);
    let delays: Vec<_> = delays
        .map(|pair| (pair[0], pair[1] - pair[0] - 100))
        .collect();
    assert_eq!(delays[0], (200, 1000));
    assert!(delays.iter().all(|&(_, delay)| delay <= 1000), "{delays:?}");
    assert!(
        delays.windows(2).all(|it| it[1].0 - it[0].0 >= 10_000),
        "{delays:?}"
    );
}
