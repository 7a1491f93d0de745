//! Races a call that skips the scheduler's lock against one that opens a wait queue, on real threads.
//! Neither waits for the other, so a busy machine only changes where they interleave.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
    time::Duration,
};

use futures_util::FutureExt;

use super::{Engine, StoreChoice};
use crate::{
    bucket::Limit,
    dispatch::Bounds,
    limit::WallClock,
    limiter::{Adjustment, Claim},
    store::{Holder, Key},
};

/// Each round is over in microseconds, and this many span hundreds of the system's time slices.
const ROUNDS: usize = 20_000;

/// One thread refunds a token to each of many empty buckets, while another starts to wait for the
/// bucket that is about to be refunded. No timer runs, so a queue that misses its refund leaves its
/// call waiting.
#[test]
fn a_queue_that_opens_during_a_change_to_its_bucket_does_not_miss_it() {
    let store = StoreChoice::Memory {
        max_buckets: ROUNDS,
        max_leases: 0,
    };
    let engine = Engine::new(
        store,
        ROUNDS,
        Duration::ZERO,
        Bounds::default(),
        WallClock::default(),
    );
    let limiter = engine.limiter();
    let claim = |round: usize| Claim {
        key: Key::new(round.to_string()),
        tokens: 1,
        headroom: 0,
        limit: Some(Limit::per_second(1e-6, 1).into()),
    };
    let claims: Vec<_> = (0..ROUNDS).map(|round| [claim(round)]).collect();
    let adjust = |[claim]: &[Claim; 1], tokens| {
        let (key, limit) = (claim.key.clone(), claim.limit.clone());
        let adjustments = [Adjustment {
            key,
            tokens,
            limit,
            report: None,
        }];
        let outcome = limiter.adjust(&adjustments).now_or_never();
        outcome.expect("the memory store answers at once").unwrap();
    };
    claims.iter().for_each(|claim| adjust(claim, -1));

    // This is `Relaxed`, so that the test adds no ordering that the code under test lacks.
    let refunding = AtomicUsize::new(0);
    let mut waiting = Vec::new();
    thread::scope(|scope| {
        let refunder = scope.spawn(|| {
            for (round, claim) in claims.iter().enumerate() {
                refunding.store(round, Relaxed);
                adjust(claim, 1);
            }
        });
        let (mut rng, mut unused) = (fastrand::Rng::with_seed(0), 0);
        while !refunder.is_finished() {
            // Opening a queue takes longer than a refund, so the call aims a few rounds ahead.
            let round = refunding.load(Relaxed) + rng.usize(..4);
            if (unused..ROUNDS).contains(&round) {
                unused = round + 1;
                let mut call =
                    Box::pin(limiter.acquire(&claims[round], 0, &Holder::None, None, || Ok(())));
                if call.as_mut().now_or_never().is_none() {
                    waiting.push(call);
                }
            }
        }
    });

    let granted = |call: &mut _| matches!(FutureExt::now_or_never(call), Some(Ok(_)));
    let missed = waiting.iter_mut().map(granted).filter(|it| !it).count();
    assert_eq!(missed, 0, "of {} queues", waiting.len());
}
