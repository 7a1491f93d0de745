//! Tests of the rules that cannot be observed through gRPC alone.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::FutureExt;
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep},
};

use super::Engine;
use crate::{
    bucket::Limit,
    dispatch::{Bounds, Item, JobSpec, ReceivedItem, Registration},
    fault::{Fault, Reason},
    limit::WallClock,
    limiter::{Claim, ConfiguredLimit, LimitMode, LimitOptions, Policy},
    store::{Holder, Key, Lease, LeaseOwner},
};

const SECOND: Duration = Duration::from_secs(1);

fn start(max_buckets: usize, limits: &[(&str, LimitMode)]) -> Arc<Engine> {
    let bounds = Bounds {
        jobs: 1,
        workers: 1,
        job_bytes: 1,
        total_bytes: 1,
    };
    let engine = Arc::new(Engine::new(
        super::StoreChoice::Memory {
            max_buckets,
            max_leases: 9,
        },
        1000,
        SECOND,
        bounds,
        WallClock::default(),
    ));
    configure(&engine, limits);
    let running = engine.clone();
    tokio::spawn(async move { running.run().await });
    engine
}

fn configure(engine: &Engine, limits: &[(&str, LimitMode)]) {
    let limits = limits.iter().map(|(pattern, mode)| ConfiguredLimit {
        pattern: (*pattern).into(),
        mode: mode.clone(),
        options: LimitOptions::default(),
    });
    engine
        .limiter()
        .set_policy(Policy::new(true, limits.collect()));
}

fn claim(key: &str, tokens: u64, limit: Option<Limit>) -> Claim {
    Claim {
        key: Key::new(key.into()),
        tokens,
        headroom: 0,
        limit: limit.map(Into::into),
    }
}

/// Returns whether the claims were granted, and each bucket's balance and whether it was exceeded.
async fn take(engine: &Engine, claims: &[Claim]) -> (bool, Vec<Option<(f64, bool)>>) {
    let decision = engine
        .limiter()
        .try_consume(claims, 0, &Holder::None)
        .await
        .unwrap();
    let states = decision.readings.iter().map(|reading| {
        reading
            .as_ref()
            .map(|r| (r.state.bucket().remaining(), r.insufficient))
    });
    (decision.retry_after.is_none(), states.collect())
}

async fn wait(engine: &Arc<Engine>, claim: Claim) -> JoinHandle<Result<Duration, Fault>> {
    let engine = engine.clone();
    let waiter = tokio::spawn(async move {
        Ok(engine
            .limiter()
            .acquire(&[claim], 0, &Holder::None, None, || Ok(()))
            .await?
            .0)
    });
    tokio::task::yield_now().await;
    waiter
}

#[tokio::test(start_paused = true)]
async fn b5_a_configured_limit_wins_over_the_claims_own() {
    let engine = start(
        9,
        &[
            (
                "user/*",
                LimitMode::Enforce(Limit::per_second(1.0, 2).into()),
            ),
            ("user/banned", LimitMode::Deny),
        ],
    );
    let generous = Some(Limit::per_second(1.0, 99));
    let claims = [
        claim("user/a", 1, generous),
        claim("user/b", 1, None),
        claim("other", 1, generous),
    ];
    assert_eq!(
        take(&engine, &claims).await.1,
        [1.0, 1.0, 98.0].map(|left| Some((left, false)))
    );
    let denied = engine
        .limiter()
        .try_consume(&[claim("user/banned", 1, generous)], 0, &Holder::None)
        .await
        .unwrap_err();
    assert_eq!(denied.reason, Reason::KeyDenied);
}

#[tokio::test(start_paused = true)]
async fn b5_a_shadow_limit_keeps_count_but_never_refuses_delays_or_fails() {
    let engine = start(
        1,
        &[("*", LimitMode::Shadow(Limit::per_second(1.0, 3).into()))],
    );
    assert_eq!(
        take(&engine, &[claim("k", 2, None)]).await,
        (true, vec![Some((1.0, false))])
    );
    for tokens in [2, 500] {
        assert_eq!(
            take(&engine, &[claim("k", tokens, None)]).await,
            (true, vec![Some((1.0, true))])
        );
        assert_eq!(
            wait(&engine, claim("k", tokens, None)).await.await.unwrap(),
            Ok(Duration::ZERO)
        );
    }
    assert!(take(&engine, &[claim("past max_buckets", 1, None)]).await.0);
}

#[tokio::test(start_paused = true)]
async fn b9_an_unlimited_key_ignores_pauses() {
    let engine = start(9, &[("k", LimitMode::Unlimited)]);
    assert_eq!(
        engine
            .limiter()
            .pause(&Key::new("k".into()), None, SECOND)
            .await,
        Ok(Duration::ZERO)
    );
    assert_eq!(
        take(&engine, &[claim("k", 1000, None)]).await,
        (true, vec![None])
    );
}

#[tokio::test(start_paused = true)]
async fn b6_a_new_configuration_reaches_waiters_and_idle_buckets_at_once() {
    let old = LimitMode::Enforce(Limit::per_second(0.125, 4).into());
    let keys = [
        "faster",
        "shadow",
        "unlimited",
        "smaller",
        "denied",
        "dropped",
    ];
    let engine = start(9, &[("*", old)]);
    take(&engine, &[claim("idle", 4, None)]).await;
    let mut waiters = Vec::new();
    for key in keys {
        take(&engine, &[claim(key, 4, None)]).await;
        waiters.push(wait(&engine, claim(key, 2, None)).await);
    }
    sleep(8 * SECOND).await;
    let (fast, small) = (Limit::per_second(1.0, 4), Limit::per_second(1.0, 1));
    let modes = [
        LimitMode::Enforce(fast.into()),
        LimitMode::Shadow(small.into()),
        LimitMode::Unlimited,
        LimitMode::Enforce(small.into()),
        LimitMode::Deny,
    ];
    configure(
        &engine,
        &keys
            .into_iter()
            .zip(modes.clone())
            .chain([("idle", modes[0].clone())])
            .collect::<Vec<_>>(),
    );

    let mut outcomes = Vec::new();
    for waiter in waiters {
        outcomes.push(
            waiter
                .await
                .unwrap()
                .map(|waited| waited.as_secs())
                .map_err(|fault| fault.reason),
        );
    }
    use Reason::*;
    assert_eq!(
        outcomes,
        [
            Ok(9),
            Ok(8),
            Ok(8),
            Err(ExceedsCapacity),
            Err(KeyDenied),
            Err(NoLimit)
        ]
    );
    assert_eq!(
        take(&engine, &[claim("idle", 0, None)]).await.1,
        [Some((2.0, false))]
    );
}

#[tokio::test(start_paused = true)]
async fn w2_a_grant_wakes_only_its_own_waiter_and_nothing_polls() {
    let engine = start(
        9,
        &[("k", LimitMode::Enforce(Limit::per_second(0.1, 1).into()))],
    );
    take(&engine, &[claim("k", 1, None)]).await;
    let (polls, started) = (Arc::new(AtomicUsize::new(0)), Instant::now());
    let mut waiters = tokio::task::JoinSet::new();
    for _ in 0..50 {
        let (engine, polls) = (engine.clone(), polls.clone());
        waiters.spawn(async move {
            let claims = [claim("k", 1, None)];
            let mut acquire =
                pin!(
                    engine
                        .limiter()
                        .acquire(&claims, 0, &Holder::None, None, || Ok(()))
                );
            poll_fn(|cx| {
                polls.fetch_add(1, Relaxed);
                acquire.as_mut().poll(cx)
            })
            .await
        });
    }
    sleep(SECOND).await;
    let next_timer = engine
        .scheduler
        .with(|scheduler, now| scheduler.next_timer().since(now));
    assert_eq!(next_timer, 9 * SECOND);
    assert!(waiters.join_all().await.iter().all(Result::is_ok));
    assert_eq!(
        (polls.load(Relaxed), started.elapsed()),
        (100, 500 * SECOND)
    );
    assert!(engine.scheduler.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_worker_that_never_answers_shows_its_oldest_task_and_is_logged_once() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt().with_writer(Arc::new(log.reopen().unwrap()));
    let _guard = tracing::subscriber::set_default(subscriber.finish());
    let warnings = || {
        let log = std::fs::read_to_string(log.path()).unwrap();
        log.matches("has not answered its oldest task").count()
    };
    let engine = start(9, &[]);
    let registration = Registration {
        handlers: vec!["h".into()],
        slots: 2,
        ..Registration::default()
    };
    let _worker = engine.register(registration).unwrap();
    let job = engine.open_job(JobSpec::for_tests("h")).unwrap();
    for age in [100, 200] {
        let (item, fault) = (Arc::<Item>::default(), None);
        job.input().push(vec![ReceivedItem { item, fault }]);
        sleep(100 * SECOND).await;
        assert_eq!(engine.overview().totals().oldest_task_age, age * SECOND);
    }
    assert_eq!(warnings(), 0);
    sleep(1000 * SECOND).await;
    assert_eq!(warnings(), 1);
}

#[tokio::test(start_paused = true)]
async fn l8_a_grant_that_nobody_received_is_released_unless_a_repeat_was_answered() {
    for (is_repeated, slots_left) in [(false, 1.0), (true, 0.0)] {
        let engine = start(
            9,
            &[("k", LimitMode::Enforce("1 concurrent".parse().unwrap()))],
        );
        let (limiter, claims) = (engine.limiter(), [claim("k", 1, None)]);
        let lease = |id: &str, call| {
            Arc::new(Lease {
                id: id.into(),
                ttl: 60 * SECOND,
                owner: LeaseOwner::ANONYMOUS,
                claims: 0,
                call,
            })
        };
        let [first, second, repeat] = [("first", 1), ("second", 2), ("second", 3)]
            .map(|(id, call)| Holder::Lease(lease(id, call)));
        limiter.try_consume(&claims, 0, &first).await.unwrap();
        let mut waiter = Box::pin(limiter.acquire(&claims, 0, &second, None, || Ok(())));
        assert!(waiter.as_mut().now_or_never().is_none());

        // The release grants the waiter, whose future is then dropped before it has seen that.
        let held = [(lease("first", 1), vec![claims[0].key.clone()])];
        limiter.release_leases(&held).await.unwrap();
        if is_repeated {
            limiter.try_consume(&claims, 0, &repeat).await.unwrap();
        }
        drop(waiter);
        let state = limiter.peek(&claims[0].key).await.unwrap().unwrap();
        assert_eq!(state.summary(None).remaining, slots_left);
    }
}
