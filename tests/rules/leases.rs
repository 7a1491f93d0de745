//! L7 and L8: holding, renewing and releasing slots.

use paceline::server::Config;

use crate::support::*;

fn on(keys: &[&str], lease: Lease) -> Lease {
    let keys = keys.iter().map(|key| key.to_string()).collect();
    Lease { keys, ..lease }
}

#[tokio::test(start_paused = true)]
async fn l5_l7_slots_and_tokens_are_granted_together_and_only_slots_come_back() {
    let server = TestServer::start().await;
    let (slots, rate) = (limited("slots", "3 concurrent"), slow_claim("rate", 5));
    let both = [slots.with_tokens(2), rate.one()];
    let held = server.hold(&both).await.unwrap();
    assert_eq!(
        (&held.keys[..], held.ttl),
        (&["slots".into()][..], ms(3_600_000))
    );

    let refusal = server.try_hold(&both, Lease::default()).await.unwrap();
    assert_eq!((refusal.retry_after, &refusal.lease), (ms(1000), &None));
    let capacity_alone = Limit {
        capacity: Some(3),
        ..Default::default()
    };
    assert_eq!(refusal.buckets[0].limit, Some(capacity_alone));

    server.release(&held).await;
    server.release(&held).await;
    assert_eq!(server.remaining(&slots).await, 3.0);
    assert_eq!(server.remaining(&rate).await, 4.0);
    assert_eq!(server.hold(&[rate]).await, None);
}

#[tokio::test(start_paused = true)]
async fn l7_a_release_or_an_expiry_wakes_the_next_waiter_at_once() {
    let (server, k) = (TestServer::start().await, [limited("k", "1 concurrent")]);
    let first = server.hold(&k).await.unwrap();
    let mut waiters = Vec::new();
    for (id, ttl) in [("renewed", 700), ("dies", 250), ("last", 100)] {
        waiters.push(server.wait_to_hold(&k, lease(id, ttl)).await);
    }
    sleep(5000).await;
    server.release(&first).await;
    sleep(600).await;
    let renewed = on(&["k"], lease("renewed", 300));
    assert!(server.renew(&renewed).await.is_empty());
    assert_eq!(granted_at(waiters).await, [5000, 5900, 6150]);
    assert_eq!(server.renew(&renewed).await, ["renewed"]);
}

#[tokio::test(start_paused = true)]
async fn l6_leases_outlast_a_lower_limit_a_pause_and_the_limit_itself() {
    let server = TestServer::start().await;
    let held = server
        .hold(&[limited("k", "3 concurrent").with_tokens(3)])
        .await
        .unwrap();
    let lower = limited("k", "1 concurrent");
    assert_eq!(server.adjust(&lower, 5).await.remaining(), -2.0);
    assert!(server.take(&[slow_claim("k", 1)]).await.allowed());
    sleep(5000).await;
    assert_eq!(server.hold(&[lower.one()]).await, None);
    server.pause(&lower, 400).await;
    assert!(server.renew(&held).await.is_empty());
    server.release(&held).await;
    let waiter = server.wait_to_hold(&[lower], Lease::default()).await;
    assert_eq!(granted_at([waiter]).await, [5400]);
}

#[tokio::test(start_paused = true)]
async fn l8_a_slot_needs_a_lease_but_a_read_does_not() {
    let (server, k) = (TestServer::start().await, limited("k", "1 concurrent"));
    let other = slow_claim("other", 1);
    let error = server
        .try_take(&[other.one(), k.one()], 0)
        .await
        .unwrap_err();
    assert_eq!(code_and_reason(&error), "InvalidArgument LEASE_REQUIRED");
    assert_eq!(
        [server.remaining(&k).await, server.remaining(&other).await],
        [1.0; 2]
    );
    server.hold(&[k.one()]).await.unwrap();
    let (time, error) = failed_at(server.acquire(&[k]).await).await;
    assert_eq!(
        (time, &*code_and_reason(&error)),
        (0, "InvalidArgument LEASE_REQUIRED")
    );
}

#[tokio::test(start_paused = true)]
async fn l8_a_waiter_without_a_lease_fails_when_its_key_gains_slots() {
    let (server, k) = (TestServer::start().await, limited("k", "1/hour fixed"));
    server.take(&[k.one()]).await;
    let waiter = server.acquire(&[k]).await;
    server.hold(&[limited("k", "1 concurrent")]).await;
    assert_eq!(
        code_and_reason(&failed_at(waiter).await.1),
        "InvalidArgument LEASE_REQUIRED"
    );
}

#[tokio::test(start_paused = true)]
async fn l8_a_repeat_takes_nothing_even_behind_waiters_and_other_uses_of_the_id_fail() {
    let server = TestServer::start().await;
    let (k, rate) = (limited("k", "1 concurrent"), slow_claim("rate", 5));
    let first = server
        .try_hold(&[k.one(), rate.one()], lease("id", 9000))
        .await
        .unwrap();
    let _waiter = server.wait_to_hold(&[k.one()], Lease::default()).await;
    let again = server
        .try_hold(&[rate.one(), k.one()], lease("id", 9000))
        .await
        .unwrap();
    assert!(again.allowed() && again.buckets.iter().all(|it| !it.exceeded));
    assert_eq!(again.lease, first.lease);
    let waited = server
        .wait_to_hold(&[k.one(), rate.one()], lease("id", 9000))
        .await;
    assert_eq!(granted_at([waited]).await, [0]);
    assert_eq!(server.remaining(&rate).await, 4.0);

    for other_claims in [vec![k.one()], vec![k.one(), rate.with_tokens(2)]] {
        let error = server
            .try_hold(&other_claims, lease("id", 9000))
            .await
            .unwrap_err();
        assert_eq!(code_and_reason(&error), "InvalidArgument INVALID_REQUEST");
    }
}

#[tokio::test(start_paused = true)]
async fn l8_a_repeat_of_a_call_that_still_waits_is_granted_with_it() {
    let (server, k) = (TestServer::start().await, [limited("k", "1 concurrent")]);
    let held = server.hold(&k).await.unwrap();
    let original = server.wait_to_hold(&k, lease("id", 9000)).await;
    let repeat = server.wait_to_hold(&k, lease("id", 9000)).await;
    sleep(100).await;
    server.release(&held).await;
    assert_eq!(granted_at([original, repeat]).await, [100, 100]);
    server.release(&on(&["k"], lease("id", 9000))).await;
    assert_eq!(server.remaining(&k[0]).await, 1.0);
}

#[tokio::test(start_paused = true)]
async fn l8_a_waiting_call_is_granted_with_a_repeat_that_passes_it() {
    let (server, k) = (TestServer::start().await, [limited("k", "2 concurrent")]);
    server.hold(&k).await.unwrap();
    let both = [k[0].with_tokens(2)];
    let _ahead = server.wait_to_hold(&both, lease("ahead", 9000)).await;
    let original = server.wait_to_hold(&k, lease("id", 9000)).await;
    let repeat = server.acquire_with(AcquireRequest {
        claims: k.to_vec(),
        lease: Some(lease("id", 9000)),
        priority: 5,
        ..AcquireRequest::default()
    });
    assert_eq!(granted_at([original, repeat.await]).await, [0, 0]);
}

#[tokio::test(start_paused = true)]
async fn l8_a_release_cancels_the_call_that_waits_under_its_id() {
    let (server, k) = (TestServer::start().await, [limited("k", "1 concurrent")]);
    let held = server.hold(&k).await.unwrap();
    let waiter = server.wait_to_hold(&k, lease("id", 9000)).await;
    server
        .release(&on(&["k", "unknown"], lease("id", 9000)))
        .await;
    assert_eq!(
        code_and_reason(&failed_at(waiter).await.1),
        "Aborted LEASE_RELEASED"
    );
    server.release(&held).await;
    assert_eq!(server.remaining(&k[0]).await, 1.0);
}

#[tokio::test(start_paused = true)]
async fn l8_only_its_own_client_can_use_a_lease_and_only_on_keys_in_scope() {
    let tables = [("a", "k"), ("b", "k"), ("outsider", "other")]
        .map(|(name, keys)| format!("{}keys = ['{keys}']\n", client_table(name, name)));
    let config = Config::Text(tables.concat());
    let server = TestServer::start_with(|it| it.config = Some(config)).await;
    let mut stub = server.stub();
    let take = TryConsumeRequest {
        claims: vec![limited("k", "2 concurrent")],
        lease: Some(lease("id", 9000)),
        ..Default::default()
    };
    let held = stub.try_consume(from("a", take.clone())).await.unwrap();
    let leases: Vec<_> = held.into_inner().lease.into_iter().collect();
    let error = stub.try_consume(from("b", take)).await.unwrap_err();
    assert_eq!(code_and_reason(&error), "InvalidArgument INVALID_REQUEST");

    let release = ReleaseLeasesRequest {
        leases: leases.clone(),
    };
    let error = stub
        .release_leases(from("outsider", release.clone()))
        .await
        .unwrap_err();
    assert_eq!(code_and_reason(&error), "PermissionDenied NOT_PERMITTED");
    stub.release_leases(from("b", release)).await.unwrap();
    for (client, lost) in [("b", 1), ("a", 0)] {
        let renew = RenewLeasesRequest {
            leases: leases.clone(),
        };
        let answer = stub.renew_leases(from(client, renew)).await.unwrap();
        assert_eq!(answer.into_inner().lost_ids.len(), lost);
    }
}

#[tokio::test(start_paused = true)]
async fn l8_leases_are_bounded_until_one_ends_even_on_a_key_that_nobody_uses() {
    let server = TestServer::start_with(|options| options.max_leases = 2).await;
    let of = |key| [limited(key, "9 concurrent")];
    server.hold(&of("a")).await.unwrap();
    server.try_hold(&of("a"), lease("", 500)).await.unwrap();
    let error = server
        .try_hold(&of("b"), Lease::default())
        .await
        .unwrap_err();
    assert_eq!(code_and_reason(&error), "ResourceExhausted SERVER_FULL");
    assert!(error.message().contains("--max-leases"), "{error}");
    sleep(1500).await;
    assert!(server.hold(&of("b")).await.is_some());
}

#[tokio::test(start_paused = true)]
async fn an_invalid_lease_is_refused_by_the_name_of_its_field() {
    let (server, k) = (TestServer::start().await, [limited("k", "1 concurrent")]);
    for (invalid, field) in [
        (lease("id", 99), "lease.ttl"),
        (lease("id", 86_400_001), "lease.ttl"),
        (lease(&"x".repeat(65), 100), "lease.id"),
    ] {
        let error = server.try_hold(&k, invalid).await.unwrap_err();
        assert!(error.message().starts_with(field), "{error}");
    }
    for (invalid, field) in [
        (lease("id", 100), "keys"),
        (on(&["k"], lease("", 100)), "id"),
    ] {
        let request = ReleaseLeasesRequest {
            leases: vec![invalid],
        };
        let error = server.stub().release_leases(request).await.unwrap_err();
        assert!(
            error.message().starts_with(&format!("leases[0].{field}")),
            "{error}"
        );
    }
}
