//! Fuzzes the state file reader, with the raw input and with the input's checksums corrected. A
//! seeded test in `store/state_file` runs it too.

use std::{io::Cursor, sync::Arc, time::Duration};

use crc32fast::Hasher;

use crate::{
    bucket::{MAX_TOKENS, Time},
    limit::{KeyState, Limits, WallClock},
    store::{
        Assignment, MemoryStore,
        state_file::{self, Timestamp},
    },
};

/// The length of the magic line and the version number.
const HEADER_BYTES: usize = 19;
/// The header as the checksums count it, whatever the file's version.
const CHECKSUMMED_HEADER: &[u8; HEADER_BYTES] = b"paceline state\n\x01\0\0\0";
const STAMP: Timestamp = Timestamp {
    wall_millis: 1_800_000_005_000,
    boot: None,
};

pub fn read(input: &[u8]) {
    let file = with_checksums(input);
    assert!(file == input || load(input, None).is_none());
    let Some(store) = load(&file, None) else {
        return;
    };
    assert!(load(&file[..file.len() - 1], None).is_none());
    let with_new_limits = ["1/second", "5/minute sliding; 9/day calendar; 2 concurrent"]
        .map(|limits| load(&file, limits.parse().ok()).expect("it loads under any limits"));
    for store in with_new_limits.into_iter().chain([store]) {
        let mut again = Vec::new();
        state_file::write(Cursor::new(&mut again), &store, || Time::ZERO, || STAMP).unwrap();
        let reloaded = load(&again, None).expect("what was saved loads");
        let saved = |store| states(store).map(|(key, state)| (key, state.save()));
        assert!(saved(&store).eq(saved(&reloaded)));
        assert_eq!(store.leases(), reloaded.leases());
        for (_, state) in states(&store) {
            let summary = state.summary(None);
            let possible = -2.0 * MAX_TOKENS as f64..=summary.capacity as f64;
            assert!(possible.contains(&summary.remaining));
        }
    }
}

fn load(file: &[u8], limits: Option<Limits>) -> Option<MemoryStore> {
    let clock = WallClock::new(|_| Duration::from_millis(STAMP.wall_millis));
    let store = MemoryStore::new(usize::MAX, |_| false).with_wall_clock(Arc::new(clock));
    let assign = |_: &str, saved: Assignment| Assignment {
        limits: limits.clone().unwrap_or(saved.limits),
        ..saved
    };
    state_file::read(file, &store, (&STAMP, Time::ZERO), assign).ok()?;
    Some(store)
}

fn states(store: &MemoryStore) -> impl Iterator<Item = (String, KeyState)> + use<> {
    let stored = store.list("", "", 1 << 20, Time::ZERO).buckets;
    // Unused keys stay in the store until the next sweep, but they are not saved.
    stored.into_iter().filter(|(_, state)| !state.is_unused())
}

fn with_checksums(input: &[u8]) -> Vec<u8> {
    let (mut file, mut sum) = (input.to_vec(), Hasher::new());
    sum.update(CHECKSUMMED_HEADER);
    let mut at = HEADER_BYTES;
    while let Some(length) = input.get(at..).and_then(|rest| rest.first_chunk()) {
        let end = at + 4 + u32::from_le_bytes(*length) as usize;
        let Some(checksum) = file.get_mut(end..end + 4) else {
            break;
        };
        sum.update(&input[at..end]);
        checksum.copy_from_slice(&sum.clone().finalize().to_le_bytes());
        at = end + 4;
    }
    file
}
