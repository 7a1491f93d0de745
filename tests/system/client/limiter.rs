use std::time::Duration;

use paceline::{
    Reason,
    client::{Adjustment, Claim, Client, Error, Limit, LimitSpec},
};

use super::{HOUR, closed_port, embedded};

#[tokio::test]
async fn tokens_are_taken_and_refunded_and_a_bucket_is_paused() {
    let (_server, client) = embedded().await;
    let limit = Limit::per_hour(1).capacity(5);
    let claim = Claim::new("k").tokens(5).limit(limit);
    let first = client.try_consume(&claim).await.unwrap();
    assert!(first.allowed);
    assert_eq!(first.buckets[0].limit, Some(limit));
    let second = client.try_consume(&claim).await.unwrap();
    assert!(!second.allowed && second.buckets[0].exceeded && second.retry_after > 4 * HOUR);

    let refunded = client
        .adjust([Adjustment::new("k", 2).limit(limit)])
        .await
        .unwrap();
    assert_eq!(refunded[0].remaining.floor(), 2.0);
    let grant = client.acquire(claim.clone().tokens(2)).await.unwrap();
    assert_eq!(grant.buckets[0].remaining.floor(), 0.0);

    assert!(client.pause(&claim, 2 * HOUR).await.unwrap() > HOUR);
    let read = client.try_consume(claim.tokens(0)).await.unwrap();
    assert!(read.buckets[0].paused_for.unwrap() > HOUR);
}

#[tokio::test]
async fn each_of_several_limits_is_reported_and_follows_the_upstream() {
    let (_server, client) = embedded().await;
    let limits: LimitSpec = "100/day fixed; 10/hour sliding".parse().unwrap();
    let claim = Claim::new("k").limit_spec(limits.clone());
    let bucket = client.acquire(&claim).await.unwrap().buckets.remove(0);
    assert_eq!(bucket.limit_spec.as_deref(), Some("10/hour sliding"));
    assert_eq!(bucket.limit, Some(Limit::per_hour(10).capacity(10)));
    assert_eq!(
        Vec::from_iter(bucket.parts.iter().map(|part| part.remaining)),
        [99.0, 9.0]
    );

    let report = Adjustment::new("k", 0).limit_spec(limits);
    let shortest = client.adjust([report.clone().at_most(4)]).await.unwrap();
    assert_eq!(shortest[0].parts[1].remaining, 4.0);
    let fixed = client
        .adjust([report.at_most(50).resets_after(2 * HOUR)])
        .await
        .unwrap();
    let fixed = &fixed[0].parts[0];
    assert!(fixed.remaining == 50.0 && (HOUR..=2 * HOUR).contains(&fixed.full_after));

    client.pause(&claim, HOUR).await.unwrap();
    assert!(!client.try_consume(&claim).await.unwrap().allowed);
}

#[tokio::test]
async fn errors_are_typed() {
    let (_server, client) = embedded().await;
    let claim = Claim::new("k").limit(Limit::per_hour(1));
    client.acquire(&claim).await.unwrap();
    let late = client
        .acquire(&claim)
        .max_wait(Duration::from_secs(1))
        .await;
    assert!(matches!(late, Err(Error::RateLimited { retry_after, .. }) if retry_after > HOUR / 2));
    for (claim, reason) in [
        (claim.tokens(2), Reason::ExceedsCapacity),
        (Claim::new("other"), Reason::NoLimit),
        (Claim::new(""), Reason::InvalidRequest),
    ] {
        assert_eq!(
            client.try_consume(claim).await.unwrap_err().reason(),
            Some(reason)
        );
    }

    let (_port, address) = closed_port();
    let error = Client::connect(&address).await.unwrap_err();
    assert!(matches!(&error, Error::Unavailable { message, .. } if message.contains(&address)));
}
