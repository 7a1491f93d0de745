//! Compares what the store reports of a key with what the model says.

use std::time::Duration;

use super::{NANOSECOND, key_model::KeyModel, limit_model::Kind};
use crate::{
    bucket::Time,
    limit::{KeyState, Part, Summary},
};

/// A bucket's balance is reported as a float. A nanosecond's refill is larger than this.
const TOLERANCE: f64 = 1e-12;

pub fn assert_same_state(state: &KeyState, model: &mut KeyModel) {
    accept_sliding_windows(state, model);
    model.forget_unused();
    assert_eq!(nanos(state.pause_left()), model.pause_left());

    let parts = parts(state, None);
    assert_eq!(parts.len(), model.in_force.len(), "{state:?}");
    for ((part, _), limit) in parts.iter().zip(&model.in_force) {
        let spec = limit.spec;
        let (rate, pause) = match spec.kind {
            Kind::Concurrent => (None, 0),
            Kind::Bucket => (Some((spec.rate, spec.period)), model.pause_left()),
            _ => (Some((spec.capacity, spec.period)), model.pause_left()),
        };
        assert_eq!(part.rate.map(|it| (it.tokens as i64, nanos(it.per))), rate);
        assert_eq!(part.capacity as i64, spec.capacity);
        let error = part.remaining - model.remaining(limit);
        assert!(error.abs() < TOLERANCE, "{part:?} is not {model:?}");
        let (least, most) = model.wait_in(limit, spec.capacity);
        let full_after = least.max(pause)..=most.max(pause);
        assert!(full_after.contains(&nanos(part.full_after)), "{part:?}");
    }
    let fewest = parts.iter().map(|(it, _)| it.remaining).reduce(f64::min);
    assert_eq!(Some(state.summary(None).remaining), fewest);
}

/// Checks what a refusal of `tokens` reports, and returns its `retry_after`.
pub fn assert_same_wait(state: &KeyState, model: &KeyModel, tokens: i64, now: Time) -> Duration {
    let (needed, (least, most)) = (tokens as u64, model.wait_for(tokens));
    let wait = state.retry_after(needed);
    assert!((least..=most).contains(&nanos(wait)), "{wait:?}, {model:?}");
    if !wait.is_zero() && !state.lacks_slots(needed) {
        assert!(state.at(now + wait).can_take(needed));
        assert!(!state.at(now + (wait - NANOSECOND)).can_take(needed));
    }

    let (parts, described) = (parts(state, Some(needed)), state.summary(Some(needed)));
    let waits = model.in_force.iter().map(|it| model.wait_in(it, tokens));
    let longest = waits.clone().map(|(least, _)| least).max().unwrap();
    for ((part, is_exceeded), (_, most)) in parts.into_iter().zip(waits) {
        assert!(is_exceeded.is_none_or(|is_exceeded| is_exceeded == (most > 0)));
        assert!(part != described || most >= longest, "{described:?}");
    }
    wait
}

fn accept_sliding_windows(state: &KeyState, model: &mut KeyModel) {
    let usages = match state {
        KeyState::Bucket(_) => &[],
        KeyState::Combined(key) => &key.usages[..],
    };
    let limits = model.in_force.iter_mut().chain(&mut model.remembered);
    for limit in limits.filter(|limit| limit.spec.kind == Kind::Sliding) {
        let used = usages.iter().find_map(|usage| match usage.part() {
            Part::Sliding(it) if nanos(it.per) == limit.spec.period => {
                Some(it.count as f64 - usage.remaining())
            }
            _ => None,
        });
        limit.accept_use(used.unwrap_or(0.0) as usize);
    }
}

/// Describes each limit. If there are several, each says whether it lacks the `refused` tokens.
fn parts(state: &KeyState, refused: Option<u64>) -> Vec<(Summary<'_>, Option<bool>)> {
    match state.parts(refused) {
        Some(parts) => parts.map(|(part, lacks)| (part, Some(lacks))).collect(),
        None => vec![(state.summary(refused), None)],
    }
}

fn nanos(span: Duration) -> i64 {
    span.as_nanos() as i64
}
