//! Rule L3 for waiters, whose timers run on the monotonic clock while the wall clock is set.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::time::sleep;

use super::{Engine, StoreChoice};
use crate::{
    bucket::Time,
    dispatch::Bounds,
    limit::WallClock,
    limiter::Claim,
    store::{Holder, Key},
};

const START: u64 = 20_000 * 86_400;

/// A call waits a whole minute for the next window, and ten seconds into that the clock is set by
/// `step` seconds. Returns the seconds that the call waits.
async fn wait_across_a_step(step: i64) -> u64 {
    let offset = Arc::new(AtomicU64::new(START));
    let source = offset.clone();
    let wall = move |now: Time| Duration::from_secs(source.load(Relaxed)) + now.since(Time::ZERO);
    let store = StoreChoice::Memory {
        max_buckets: 1,
        max_leases: 0,
    };
    let engine = Engine::new(
        store,
        1,
        Duration::ZERO,
        Bounds::default(),
        WallClock::new(wall),
    );
    let claims = [Claim {
        key: Key::new("k".into()),
        tokens: 1,
        headroom: 0,
        limit: Some("1/minute calendar".parse().unwrap()),
    }];
    let acquire = async || {
        let call = (engine.limiter()).acquire(&claims, 0, &Holder::None, None, || Ok(()));
        call.await.unwrap().0.as_secs()
    };
    assert_eq!(acquire().await, 0);
    let set_clock = async {
        sleep(Duration::from_secs(10)).await;
        offset.store(START.saturating_add_signed(step), Relaxed);
    };
    tokio::select! {
        never = engine.run() => match never {},
        (waited, ()) = async { tokio::join!(acquire(), set_clock) } => waited,
    }
}

#[tokio::test(start_paused = true)]
async fn l3_a_waiter_is_woken_when_the_clock_steps_forward() {
    assert!((10..=11).contains(&wait_across_a_step(3600).await));
    assert_eq!(wait_across_a_step(20).await, 40);
}

#[tokio::test(start_paused = true)]
async fn l3_a_waiter_waits_longer_when_the_clock_steps_back() {
    assert_eq!(wait_across_a_step(-100).await, 160);
}
