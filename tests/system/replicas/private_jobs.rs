//! Tests of private jobs whose workers are connected to another server.

use futures_util::{FutureExt, StreamExt};
use paceline::client::Worker;

use super::{start_group, with_timeout};
use crate::support::redis::Redis;

const MINE: &str = "the first secret token";
const THEIRS: &str = "the second secret token";
const PUBLIC: &str = "";

#[tokio::test]
#[ignore = "needs redis-server"]
async fn pairs_meet_across_servers_and_their_tokens_stay_out_of_redis_and_logs() {
    let redis = Redis::start();
    let client = redis::Client::open(redis.url()).unwrap();
    let mut subscriber = client.get_async_pubsub().await.unwrap();
    subscriber.psubscribe("*").await.unwrap();
    let replicas = start_group::<2>(&redis.url()).await;

    let tokens = [MINE, THEIRS, PUBLIC].into_iter().zip(0..);
    for (token, number) in tokens.clone() {
        let worker = Worker::new(&replicas[0].client).pairing_token(token.as_bytes());
        tokio::spawn((worker.handler("whose", move |_: u8, _| async move { Ok(number) })).run());
    }
    for (token, number) in tokens {
        for replica in &replicas {
            let job = replica.client.job::<u8>("whose");
            let results = job.pairing_token(token.as_bytes()).map(0..20).gather();
            let values = with_timeout(results).await.into_values().unwrap();
            assert_eq!(values, [number; 20]);
        }
    }

    let (mut messages, mut published) = (subscriber.into_on_message(), String::new());
    while let Some(Some(message)) = messages.next().now_or_never() {
        published += &String::from_utf8_lossy(message.get_payload_bytes());
    }
    assert!(published.contains("whose") && !published.contains("secret"));
    for replica in &replicas {
        replica.server.process.await_line("(private)");
        assert!(!replica.server.process.stderr().contains("secret"));
    }
}
