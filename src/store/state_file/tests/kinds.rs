//! Windows, several limits on a key, and leases, which need version 2.

#[path = "../../../../fuzz/targets/state_file.rs"]
mod fuzz_target;

use std::sync::Arc;

use super::*;
use crate::{
    limit::{KeyState, Limits, SavedState, SavedUsage, WallClock},
    store::{LeaseOwner, LeaseRecord, PatternId, SavedLease},
};

const FIXTURE_2: &[u8] = include_bytes!("../../../../tests/fixtures/state-v2.bin");
/// The first midnight in UTC after [`WALL`].
const MIDNIGHT: u64 = WALL.next_multiple_of(86_400);

/// Returns a store whose wall clock starts at `wall`.
fn store_at(wall: Duration) -> MemoryStore {
    let clock = WallClock::new(move |now| wall + now.since(Time::ZERO));
    MemoryStore::new(usize::MAX, |_| false).with_wall_clock(Arc::new(clock))
}

fn used(store: &MemoryStore, key: &str, limits: &str, tokens: u64) -> KeyCopy {
    let mut state = KeyState::unused(&limits.parse().unwrap(), Time::ZERO);
    state.read_wall_clock(store.wall_clock());
    state.take(tokens);
    KeyCopy {
        key: key.into(),
        state,
        pattern: None,
        leases: Vec::new(),
    }
}

fn lease(id: &str, owner: LeaseOwner, ttl: u64) -> SavedLease {
    SavedLease {
        id: id.into(),
        record: LeaseRecord {
            slots: 2,
            owner,
            claims: 77,
            call: 0,
        },
        expires_in: seconds(ttl),
    }
}

fn every_kind() -> MemoryStore {
    let store = store_at(seconds(WALL));
    let held = |key, limits| KeyCopy {
        leases: vec![
            lease("brief", LeaseOwner::ANONYMOUS, 30),
            lease("long", LeaseOwner::client("ada"), 600),
        ],
        ..used(&store, key, limits, 4)
    };
    let mut several = held("several", "1/7s burst 9; 50/hour sliding; 8 concurrent");
    several.state.pause(seconds(60));
    several.pattern = Some(PatternId::of("*"));
    let mut changed = held("changed", "5/day fixed; 4 concurrent");
    changed.state.set_limits(&"1/s".parse().unwrap());
    for copy in [
        used(&store, "bucket", "1/minute burst 5", 3),
        used(&store, "sliding", "5/minute sliding", 5),
        used(&store, "fixed", "5/90s fixed", 2),
        used(&store, "calendar", "9/day calendar Asia/Tokyo", 7),
        several,
        changed,
    ] {
        store.restore(copy, Time::ZERO);
    }
    store
}

type Contents = BTreeMap<String, (SavedState, Option<PatternId>, Vec<SavedLease>)>;

fn contents(store: &MemoryStore, now: Time) -> Contents {
    let copies = store.copy_in_chunks(100, || now).flat_map(|(_, it)| it);
    let entry = |mut copy: KeyCopy| {
        copy.leases.sort_by(|a, b| a.id.cmp(&b.id));
        let mut saved = copy.state.save();
        for usage in &mut saved.usages {
            // With no lease, this counts down from the end of the store's own clock.
            if let SavedUsage::Slots {
                in_use: 0,
                next_expiry,
            } = usage
            {
                *next_expiry = Duration::ZERO;
            }
        }
        (copy.key, (saved, copy.pattern, copy.leases))
    };
    (copies.filter(|it| !it.state.is_unused()).map(entry)).collect()
}

fn restarted(file: &[u8], downtime: Duration, wall: Duration) -> MemoryStore {
    let store = store_at(wall);
    read(file, &store, (&after(downtime), Time::ZERO), |_, it| it).unwrap();
    store
}

/// `file` must be a save of `running` at `saved_at`.
fn assert_as_if_never_stopped(file: &[u8], running: &MemoryStore, saved_at: Duration) {
    for downtime in [0, 7, 30, 59, 100, 4000, 30_000, 100_000].map(seconds) {
        let elapsed = saved_at + downtime;
        let restored = restarted(file, downtime, seconds(WALL) + elapsed);
        let expected = contents(running, Time::ZERO + elapsed);
        assert_eq!(contents(&restored, Time::ZERO), expected, "{downtime:?}");
        assert_eq!(restored.leases(), running.leases());
    }
}

fn version(file: &[u8]) -> u8 {
    file[b"paceline state\n".len()]
}

#[test]
fn every_kind_is_restored_as_if_the_server_had_kept_running() {
    let store = every_kind();
    let file = file_of(&store, || Time::ZERO + seconds(1));
    assert_eq!((contents(&store, Time::ZERO).len(), store.leases()), (6, 4));
    assert_as_if_never_stopped(&file, &store, seconds(1));
}

#[test]
fn version_2_is_still_read() {
    assert_eq!(version(FIXTURE_2), 2);
    assert_as_if_never_stopped(FIXTURE_2, &every_kind(), seconds(1));
}

#[test]
fn a_file_has_version_2_only_while_another_kind_is_in_use() {
    let store = store_at(seconds(WALL));
    store.restore(used(&store, "a", "1/day", 1), Time::ZERO);
    store.restore(used(&store, "b", "1/minute fixed", 1), Time::ZERO);
    let version_at = |second| version(&file_of(&store, || Time::ZERO + seconds(second)));
    assert_eq!([version_at(59), version_at(60)], [2, 1]);
}

#[test]
fn an_attempts_slots_are_free_after_a_restart() {
    let store = store_at(seconds(WALL));
    let mut copy = used(&store, "k", "4 concurrent", 4);
    copy.leases = vec![
        lease("job", LeaseOwner::ATTEMPT, 30),
        lease("call", LeaseOwner::ANONYMOUS, 30),
    ];
    store.restore(copy, Time::ZERO);
    let restored = restarted(&file_of(&store, || Time::ZERO), seconds(0), seconds(WALL));
    let (_, state) = restored.list("", "", 1, Time::ZERO).buckets.remove(0);
    assert_eq!(state.summary(None).remaining, 2.0);
}

#[test]
fn a_clock_that_stepped_back_over_a_restart_reopens_no_window() {
    let store = store_at(seconds(MIDNIGHT - 10));
    store.restore(used(&store, "k", "5/day calendar", 5), Time::ZERO);
    // The window has ended by now, so the file has no key.
    let file = file_of(&store, || Time::ZERO + seconds(20));
    let restored = restarted(&file, seconds(1), seconds(MIDNIGHT - 5));
    let state = used(&restored, "k", "5/day calendar", 5).state;
    assert_eq!(state.wait_for(1), seconds(86_405));
}

#[test]
fn blocks_stay_small_with_many_leases_and_with_the_largest_keys() {
    let store = store_at(seconds(WALL));
    let mut held = used(&store, "held", "1000000 concurrent", 1);
    let numbered = |number| lease(&format!("{number:064}"), LeaseOwner::ANONYMOUS, 30);
    held.leases = (0..50_000).map(numbered).collect();
    store.restore(held, Time::ZERO);
    let file = file_of(&store, || Time::ZERO);
    assert!(file.len() > 4 << 20);
    let restored = restarted(&file, seconds(0), seconds(WALL));
    assert!(contents(&restored, Time::ZERO) == contents(&store, Time::ZERO));

    let specs = Vec::from_iter((100..108).map(|minutes| format!("999/{minutes}m sliding")));
    let mut state = used(&store, "", &specs.join(";"), 0).state;
    for step in 0..45 {
        state.advance(Time::ZERO + seconds(step * 130), None, Duration::ZERO);
        state.take(1);
    }
    let copy = |number| KeyCopy {
        state: state.clone(),
        ..used(&store, &format!("{number:01024}"), "1/s", 0)
    };
    let mut large = Vec::new();
    let mut writer = Writer::new(Cursor::new(&mut large), &written()).unwrap();
    let chunk = (0..KEYS_PER_CHUNK).map(copy).collect();
    writer.write(chunk, Duration::ZERO).unwrap();
    writer.finish(Duration::ZERO).unwrap();
    assert_eq!(restarted(&large, seconds(0), seconds(WALL)).len(), 512);

    for file in [file, large] {
        let mut frames = FrameReader::new(&*file).unwrap();
        frames.read::<Timestamp>().unwrap();
        while let Some(block) = frames.read::<Block>().unwrap() {
            assert!(prost::Message::encoded_len(&block) < 300 << 10);
        }
    }
}

/// A state that the server can reach, but not load, would keep it from starting again.
#[test]
fn random_states_are_restored_exactly() {
    let mut random = fastrand::Rng::with_seed(1);
    let (store, end) = (store_at(seconds(WALL)), seconds(600));
    for key in 0..300 {
        let clock = WallClock::new(|now| seconds(WALL) + now.since(Time::ZERO));
        let mut copy = used(&store, &key.to_string(), "1/s", 0);
        for step in 1..=30 {
            let state = &mut copy.state;
            state.advance(Time::ZERO + end * step / 30, Some(&clock), Duration::ZERO);
            let tokens = (random.u64(..=MAX_TOKENS) >> random.u32(..40)) as i64;
            match random.u8(..8) {
                0..3 => state.set_limits(&random_limits(&mut random)),
                3 => state.pause(Duration::from_nanos(random.u64(..200_000_000_000))),
                4 => state.adjust(tokens),
                _ => state.adjust(-tokens),
            }
            state.read_wall_clock(&clock);
        }
        store.restore(copy, Time::ZERO + end);
    }
    assert_as_if_never_stopped(&file_of(&store, || Time::ZERO + end), &store, end);
}

fn random_limits(random: &mut fastrand::Rng) -> Limits {
    let part = |random: &mut fastrand::Rng| {
        let count = 1 + (random.u64(..MAX_TOKENS) >> random.u32(..40));
        let nanos = match random.bool() {
            true => 60_000_000_000,
            false => 1 + (random.u64(..300_000_000_000_000_000) >> random.u32(..30)),
        };
        match random.u8(..5) {
            0 | 1 => format!("{}/{nanos}ns burst {count}", count as f64 / 3.0 + 1.0),
            2 => format!("{count}/{nanos}ns sliding"),
            3 => format!("{count}/{nanos}ns fixed"),
            _ => format!("{count}/month calendar America/Argentina/Buenos_Aires"),
        }
    };
    loop {
        let parts = Vec::from_iter((0..random.u8(1..4)).map(|_| part(random)));
        // Two parts with the same kind and period are invalid.
        if let Ok(limits) = parts.join(";").parse() {
            return limits;
        }
    }
}

#[test]
fn random_damage_with_a_valid_checksum_never_panics() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let mut file = FIXTURE_2.to_vec();
        let position = random.usize(..file.len());
        file[position] ^= 1 << random.u8(..8);
        fuzz_target::read(&file);
    }
}
