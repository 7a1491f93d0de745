//! Measures taking one token from the memory store.

use std::time::Duration;

use divan::Bencher;

use crate::{
    bucket::{Limit, MAX_TOKENS, Time},
    store::{Change, Holder, Key, MemoryStore, Op, RemoteRank},
};

#[divan::bench(args = [1, 1_000, 1_000_000], threads = [1, 2], sample_size = 100_000, sample_count = 20)]
fn take_from_one_of(bencher: Bencher, keys: usize) {
    let keys: Vec<_> = (0..keys).map(|n| Key::new(format!("{n:016}"))).collect();
    let store = MemoryStore::new(usize::MAX, |_| false);
    let limit = Limit::per_second(1.0, MAX_TOKENS);
    let take = |key: &Key| {
        let change = Change::Take {
            tokens: 1,
            min_remaining: 0,
            lateness: Duration::ZERO,
            rank: RemoteRank::default(),
        };
        let op = Op {
            key,
            limits: limit.into(),
            replaces_limit: true,
            is_inline: false,
            holder: Holder::None,
            shadow: false,
            pattern: None,
            change,
        };
        assert!(store.apply(&[op], Time::ZERO).unwrap().granted);
    };
    keys.iter().for_each(take);
    bencher.bench(|| take(&keys[fastrand::usize(..keys.len())]));
}
