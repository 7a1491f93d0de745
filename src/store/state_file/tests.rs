mod kinds;

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
    io::Cursor,
};

use super::{
    block::{StoredBucket, StoredLimit},
    downtime::BootClock,
    frames::{FrameWriter, Version},
    *,
};
use crate::{
    bucket::{Bucket, Limit, MAX_TOKENS, Rate},
    store::KeyCopy,
};

const FIXTURE: &[u8] = include_bytes!("../../../tests/fixtures/state-v1.bin");
/// The wall clock and the uptime at which the samples are written, in seconds.
const WALL: u64 = 1_800_000_000;
const UPTIME: u64 = 5000;

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn stamp(wall: u64, boot: Option<(&str, u64)>) -> Timestamp {
    Timestamp {
        wall_millis: wall * 1000,
        boot: boot.map(|(id, uptime)| BootClock {
            id: id.into(),
            uptime_millis: uptime * 1000,
        }),
    }
}

fn written() -> Timestamp {
    stamp(WALL, Some(("first", UPTIME)))
}

/// Returns a timestamp at which the measured downtime is exactly `span`.
fn after(span: Duration) -> Timestamp {
    let mut stamp = written();
    stamp.boot.as_mut().unwrap().uptime_millis += span.as_millis() as u64 + 10;
    stamp
}

fn store_of(buckets: impl IntoIterator<Item = (String, Bucket)>) -> MemoryStore {
    let store = MemoryStore::new(3, |_| false);
    for (key, bucket) in buckets {
        let (state, pattern, leases) = (bucket.into(), None, Vec::new());
        store.restore(
            KeyCopy {
                key,
                state,
                pattern,
                leases,
            },
            Time::ZERO,
        );
    }
    store
}

fn drained(limit: Limit, tokens: u64) -> Bucket {
    let mut bucket = Bucket::full(limit, Time::ZERO);
    bucket.adjust(-(tokens as i64));
    bucket
}

fn sample() -> BTreeMap<String, Bucket> {
    let (tokens, per) = (100.0, seconds(86_400));
    let daily = Limit::new(Rate { tokens, per }, 100).unwrap();
    let mut paused = drained(Limit::per_second(1.0, 50), 0);
    paused.pause(seconds(60));
    let buckets = [
        ("daily/é\n", drained(daily, 40)),
        ("debt", drained(Limit::per_second(0.1, 1), MAX_TOKENS)),
        ("paused", paused),
        ("thirds", drained(Limit::per_second(1.0 / 3.0, 90), 90)),
    ];
    buckets.map(|(key, bucket)| (key.into(), bucket)).into()
}

fn file_of(store: &MemoryStore, clock: impl Fn() -> Time + Copy) -> Vec<u8> {
    let mut file = Vec::new();
    write(Cursor::new(&mut file), store, clock, written).unwrap();
    file
}

fn load(file: &[u8], stamp: &Timestamp) -> Result<BTreeMap<String, Bucket>, ReadError> {
    let store = store_of([]);
    read(file, &store, (stamp, Time::ZERO), |_, saved| saved)?;
    let buckets = store.list("", "", 1 << 20, Time::ZERO).buckets;
    assert_eq!(store.len(), buckets.len());
    Ok(buckets
        .into_iter()
        .map(|(key, it)| (key, it.bucket()))
        .collect())
}

/// Checks that `file` restores the sample buckets as if the server had kept running. The file must
/// have been written one second after the sample was created.
fn assert_as_if_never_stopped(file: &[u8]) {
    for downtime in [0, 7, 59, 100, 100_000].map(seconds) {
        let expected = sample().into_iter().filter_map(|(key, bucket)| {
            let bucket = bucket.at(Time::ZERO + seconds(1) + downtime);
            (!bucket.is_full_and_unpaused()).then(|| (key, bucket.limit, bucket.save()))
        });
        let restored = load(file, &after(downtime)).unwrap().into_iter();
        let restored = restored.map(|(key, bucket)| (key, bucket.limit, bucket.save()));
        assert_eq!(Vec::from_iter(restored), Vec::from_iter(expected));
    }
}

#[test]
fn buckets_are_restored_exactly_even_beyond_max_buckets() {
    assert_as_if_never_stopped(&file_of(&store_of(sample()), || Time::ZERO + seconds(1)));
}

#[test]
fn version_1_is_still_read() {
    assert_as_if_never_stopped(FIXTURE);
}

#[test]
fn the_time_that_a_save_takes_is_credited_once() {
    let store = store_of([("k".into(), drained(Limit::per_second(1.0, 100), 100))]);
    let now = Cell::new(Time::ZERO);
    let file = file_of(&store, || now.replace(Time::ZERO + seconds(20)));
    assert_eq!(
        load(&file, &after(seconds(50))).unwrap()["k"].remaining(),
        50.0
    );
}

#[test]
fn the_wall_clock_cannot_add_to_the_downtime() {
    const YEAR: u64 = 365 * 86_400;
    let cases = [
        (stamp(WALL + YEAR, Some(("first", UPTIME + 30))), 30),
        (stamp(WALL - YEAR, Some(("first", UPTIME + 30))), 30),
        (stamp(WALL + YEAR, Some(("first", UPTIME - 30))), 0),
        (stamp(WALL + YEAR, Some(("second", 30))), 30),
        (stamp(WALL - YEAR, Some(("second", 30))), 0),
        (stamp(WALL + 30, Some(("elsewhere", YEAR))), 30),
        (stamp(WALL + 30, None), 30),
        (stamp(WALL - 30, None), 0),
    ];
    for (now, credited) in cases {
        let expected = seconds(credited).saturating_sub(Duration::from_millis(10));
        assert_eq!(now.since(&written()).span, expected, "{now:?}");
    }
}

#[test]
fn a_configured_limit_applies_from_the_restart() {
    let (store, limit) = (store_of([]), Limit::per_second(1000.0, 20));
    read(
        FIXTURE,
        &store,
        (&after(seconds(8)), Time::ZERO),
        |_, saved| Assignment {
            limits: limit.into(),
            ..saved
        },
    )
    .unwrap();
    let left = |key| {
        let bucket = store.list(key, "", 1, Time::ZERO).buckets.pop()?.1.bucket();
        assert_eq!(bucket.limit, limit);
        Some(bucket.remaining())
    };
    assert_eq!(left("thirds"), Some(3.0));
    assert_eq!(
        left("daily"),
        None,
        "capped at the new capacity, the bucket is full"
    );
}

#[test]
fn a_sweep_during_a_save_loses_no_bucket() {
    let limit = Limit::per_second(1.0, 100);
    let bucket = |number: u64| (number.to_string(), drained(limit, 1 + number % 2 * 99));
    let store = store_of((0..4000).map(bucket));
    let mut chunks = store.copy_in_chunks(2, || Time::ZERO);
    let mut seen = chunks.next().unwrap().1;
    let removed: usize = store
        .sweeps()
        .map(|sweep| sweep(Time::ZERO + seconds(2)))
        .sum();
    assert_eq!(removed, 2000);
    seen.extend(chunks.flat_map(|(_, chunk)| chunk));
    let seen: BTreeSet<_> = seen.into_iter().map(|copy| copy.key).collect();
    assert!(
        (1..4000)
            .step_by(2)
            .all(|odd| seen.contains(&odd.to_string()))
    );
}

#[test]
fn every_truncation_flipped_bit_and_trailing_byte_is_refused() {
    let is_refused = |file: &[u8]| load(file, &written()).is_err();
    assert!(!is_refused(FIXTURE));
    assert!(is_refused(&[FIXTURE, &[0]].concat()));
    for position in 0..FIXTURE.len() {
        assert!(is_refused(&FIXTURE[..position]), "cut at {position}");
        for bit in 0..8 {
            let mut file = FIXTURE.to_vec();
            file[position] ^= 1 << bit;
            assert!(is_refused(&file), "bit {bit} of byte {position}");
        }
    }
}

#[test]
fn a_missing_block_is_noticed() {
    let frame_end = |start: usize| start + 8 + usize::from(FIXTURE[start]);
    let first_block = frame_end(19);
    let file = [&FIXTURE[..first_block], &FIXTURE[frame_end(first_block)..]].concat();
    let error = load(&file, &written()).unwrap_err();
    assert!(error.to_string().contains("checksum"), "{error}");
}

#[test]
fn random_numbers_with_a_valid_checksum_never_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut number = || random.u64(..).checked_shr(random.u32(..72)).unwrap_or(0);
    let mut accepted = 0;
    for _ in 0..5000 {
        let block = Block {
            nanos_after_stamp: number(),
            limits: vec![StoredLimit {
                rate: [f64::from_bits(number()), number() as f64 / number() as f64]
                    [number() as usize % 2],
                per_nanos: number(),
                capacity: number(),
                denominator: number(),
                pattern: 0,
            }],
            buckets: vec![StoredBucket {
                key: "k".into(),
                limit: u32::from(number() % 8 == 7),
                whole: (number() as i64).wrapping_neg(),
                numerator: number(),
                pause_nanos: number(),
            }],
            ..Block::default()
        };
        let mut file = Vec::new();
        let mut frames = FrameWriter::new(Cursor::new(&mut file)).unwrap();
        frames.write(&stamp(0, None)).unwrap();
        frames.write(&block).unwrap();
        frames.finish(Version::BucketsOnly).unwrap();
        let (wall_millis, boot) = (number(), None);
        accepted += usize::from(load(&file, &Timestamp { wall_millis, boot }).is_ok());
    }
    assert!((50..2500).contains(&accepted), "{accepted}");
}
