//! One suite for every implementation of [`JobStorage`].

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::*;
use crate::store::redis::{Address, Health, RedisJobs, RedisStore, test_server::Redis};

/// Ids and owners are any text.
const ODD_TEXT: &str = "a'\"; {b} \0\n%*é";
const LEASE: Duration = Duration::from_millis(200);

async fn suite(storage: &dyn JobStorage) {
    a_job_is_created_once(storage).await;
    a_write_changes_all_or_nothing(storage).await;
    blocks_are_read_in_bounded_steps(storage).await;
    jobs_are_listed_by_owner_the_newest_first(storage).await;
    a_poll_follows_each_jobs_schedule(storage).await;
    the_size_is_bounded_and_deleting_gives_it_back(storage).await;
}

#[tokio::test]
async fn sqlite_passes_the_suite() {
    let folder = tempfile::tempdir().unwrap();
    suite(
        &SqliteJobs::open(folder.path().join("jobs.db"))
            .await
            .unwrap(),
    )
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_passes_the_suite() {
    suite(&connect(&Redis::start(), 1).await).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_job_moves_to_another_server_only_once_the_lease_has_expired() {
    let redis = Redis::start();
    let (first, second) = (connect(&redis, 1).await, connect(&redis, 2).await);
    let job = create(&first, "moved", 1, "").await;
    let claimed = Instant::now();
    done(&first, Write::new(&job, Schedule::Running)).await;
    let state = done(&second, Write::new(&job, Schedule::Changed)).await;
    assert_eq!(state.runs_here, Some(false));
    assert_eq!(first.poll(poll_all()).await.unwrap().changed, ["moved"]);
    assert!(first.poll(poll_all()).await.unwrap().changed.is_empty());

    let take_over = Poll {
        takes_over: true,
        ..poll_all()
    };
    while second.poll(take_over).await.unwrap().due.is_empty() {
        sleep(Duration::from_millis(10)).await;
    }
    assert!(claimed.elapsed() >= LEASE);
    done(&second, Write::new(&job, Schedule::Running)).await;
    second.close().await;
    assert_eq!(first.poll(poll_all()).await.unwrap().due, ["moved"]);
}

async fn connect(redis: &Redis, server: u64) -> RedisJobs {
    let address = Address::parse(&redis.url()).unwrap();
    let store = Arc::new(RedisStore::new(address, "p:", server, Instant::now(), 1));
    let (jobs, mut health) = (RedisJobs::new(&store, LEASE), store.health());
    tokio::spawn(async move { store.run().await });
    health.wait_for(|it| *it == Health::Up).await.unwrap();
    jobs
}

fn value(text: &str) -> Bytes {
    checksum::append(text.into())
}

fn block(kind: BlockKind, key: u64, text: &str) -> Block {
    let value = value(text);
    Block { kind, key, value }
}

fn creation(id: &str, number: u64, owner: &str) -> Write {
    // Real numbers are times in microseconds, which have more digits than Lua prints.
    let (id, number) = (id.into(), 1_800_000_000_000_000 + number);
    Write {
        create: Some(Definition {
            owner: owner.into(),
            value: value("spec"),
        }),
        new: Parts {
            input: Some(value("input")),
            control: Some(value("control")),
            progress: Some(value("progress")),
        },
        ..Write::new(&JobKey { id, number }, Schedule::Changed)
    }
}

async fn done(storage: &dyn JobStorage, write: Write) -> RowState {
    match storage.write(write).await.unwrap() {
        Written::Done(state) => state,
        refused => panic!("{refused:?}"),
    }
}

async fn create(storage: &dyn JobStorage, id: &str, number: u64, owner: &str) -> JobKey {
    let write = creation(id, number, owner);
    done(storage, write.clone()).await;
    write.job
}

async fn delete_all(storage: &dyn JobStorage) {
    for row in storage.list(None, u64::MAX, 100).await.unwrap() {
        assert!(storage.delete(&row.key, Parts::default()).await.unwrap());
    }
    assert_eq!(storage.usage().await.unwrap(), Usage::default());
}

fn poll_all() -> Poll {
    Poll {
        max_due: 10,
        max_queued: 10,
        with_running: true,
        ..Poll::default()
    }
}

async fn a_job_is_created_once(storage: &dyn JobStorage) {
    assert_eq!(storage.get(ODD_TEXT).await.unwrap(), None);
    let write = creation(ODD_TEXT, 1, ODD_TEXT);
    let state = done(storage, write.clone()).await;
    assert_eq!(state.parts.unchanged(), write.new);
    let row = JobRow {
        key: write.job,
        definition: write.create.unwrap(),
        state,
    };
    assert_eq!(storage.get(ODD_TEXT).await.unwrap(), Some(row));
    assert_eq!(storage.get("a'\"; {b} ").await.unwrap(), None);
    for taken in [creation(ODD_TEXT, 2, ""), creation("other", 1, "")] {
        assert_eq!(storage.write(taken).await.unwrap(), Written::KeyMismatch);
    }
    delete_all(storage).await;
}

async fn a_write_changes_all_or_nothing(storage: &dyn JobStorage) {
    let job = create(storage, "j", 10, "").await;
    let results = || storage.read(&job, BlockQuery::Keys(BlockKind::Results, vec![0]), 100);
    let mut write = Write::new(&job, Schedule::Running);
    write.expected.progress = Some(value("progress"));
    write.expected.control = Some(value("older"));
    write.new.progress = Some(value("newer"));
    write.blocks = vec![block(BlockKind::Results, 0, "results")];
    let before = storage.get("j").await.unwrap().unwrap().state;
    let refused = storage.write(write.clone()).await.unwrap();
    assert_eq!(refused, Written::Conflict(before.clone()));
    assert_eq!(results().await.unwrap(), []);

    write.expected.control = None;
    let after = done(storage, write.clone()).await;
    assert_eq!(
        (&after.parts.input, after.runs_here),
        (&before.parts.input, Some(true))
    );
    assert_eq!(after.parts.progress, value("newer"));
    assert_eq!(results().await.unwrap(), write.blocks);
    assert_eq!(
        storage.write(write).await.unwrap(),
        Written::Conflict(after)
    );

    assert!(
        !storage
            .delete(&job, before.parts.unchanged())
            .await
            .unwrap()
    );
    delete_all(storage).await;
    assert_eq!(results().await.unwrap(), []);
    create(storage, "j", 11, "").await;
    let stale = storage.write(Write::new(&job, Schedule::Running)).await;
    assert_eq!(stale.unwrap(), Written::KeyMismatch);
    assert!(!storage.delete(&job, Parts::default()).await.unwrap());
    delete_all(storage).await;
}

async fn blocks_are_read_in_bounded_steps(storage: &dyn JobStorage) {
    let job = create(storage, "j", 20, "").await;
    let mut write = Write::new(&job, Schedule::Changed);
    write.blocks = [4, 9, 100]
        .map(|key| block(BlockKind::Items, key, "items"))
        .into();
    write
        .blocks
        .extend([0, 2].map(|key| block(BlockKind::Page, key, "old")));
    done(storage, write.clone()).await;
    write.blocks = vec![block(BlockKind::Page, 2, "new")];
    done(storage, write).await;

    for (indexes, max_bytes, expected) in [
        (0..5, 100, &[4][..]),
        (4..6, 100, &[4, 9]),
        (5..11, 100, &[9, 100]),
        (50..200, 100, &[100]),
        (101..200, 100, &[]),
        (0..101, 1, &[4]),
        (0..101, 10, &[4, 9]),
    ] {
        let blocks = storage
            .read(&job, BlockQuery::Items(indexes), max_bytes)
            .await;
        let keys: Vec<_> = blocks.unwrap().iter().map(|block| block.key).collect();
        assert_eq!(keys, expected);
    }
    let pages = |max| storage.read(&job, BlockQuery::Keys(BlockKind::Page, vec![2, 1, 0]), max);
    let expected = [
        block(BlockKind::Page, 2, "new"),
        block(BlockKind::Page, 0, "old"),
    ];
    assert_eq!(pages(usize::MAX).await.unwrap(), expected);
    assert_eq!(pages(1).await.unwrap(), expected[..1]);
    delete_all(storage).await;
}

async fn jobs_are_listed_by_owner_the_newest_first(storage: &dyn JobStorage) {
    let middle = create(storage, "b", 31, "").await;
    create(storage, "a", 32, ODD_TEXT).await;
    create(storage, ODD_TEXT, 30, ODD_TEXT).await;
    let ids = async |owner, before, max| {
        let rows = storage.list(owner, before, max).await.unwrap().into_iter();
        rows.map(|row| row.key.id).collect::<Vec<_>>()
    };
    assert_eq!(ids(None, u64::MAX, 9).await, ["a", "b", ODD_TEXT]);
    assert_eq!(ids(None, u64::MAX, 2).await, ["a", "b"]);
    assert_eq!(ids(None, middle.number, 9).await, [ODD_TEXT]);
    assert_eq!(ids(Some(ODD_TEXT), u64::MAX, 9).await, ["a", ODD_TEXT]);
    assert_eq!(ids(Some(""), u64::MAX, 9).await, ["b"]);

    let mut large = creation("large", 33, "");
    large.create.as_mut().unwrap().value = value(&"x".repeat(MAX_LISTED_BYTES));
    done(storage, large.clone()).await;
    assert_eq!(ids(None, u64::MAX, 9).await, ["large"]);
    assert!(storage.delete(&large.job, Parts::default()).await.unwrap());
    delete_all(storage).await;
}

async fn a_poll_follows_each_jobs_schedule(storage: &dyn JobStorage) {
    let since = Duration::from_secs(1_800_000_000);
    let schedules = [
        ("new", Schedule::Changed),
        ("idle", Schedule::IdleSince(since)),
        ("queued", Schedule::Queued),
        ("running", Schedule::Running),
    ];
    let mut jobs = Vec::new();
    for (number, (id, schedule)) in (40..).zip(schedules) {
        jobs.push(create(storage, id, number, "").await);
        done(storage, Write::new(&jobs[jobs.len() - 1], schedule)).await;
    }
    let expected = Polled {
        due: vec!["new".into()],
        queued: vec!["queued".into()],
        changed: Vec::new(),
        running: vec!["running".into()],
        next_idle_since: Some(since),
    };
    assert_eq!(storage.poll(poll_all()).await.unwrap(), expected);
    let active = storage.active(9).await.unwrap().into_iter();
    assert_eq!(
        Vec::from_iter(active.map(|row| row.key.id)),
        ["running", "queued"]
    );
    let usage = storage.usage().await.unwrap();
    assert_eq!((usage.jobs, usage.running, usage.queued), (4, 1, 1));
    let later = Poll {
        idle_before: since,
        ..poll_all()
    };
    assert_eq!(storage.poll(later).await.unwrap().due, ["new", "idle"]);
    let only_lease = Poll {
        idle_before: since,
        ..Poll::default()
    };
    assert_eq!(storage.poll(only_lease).await.unwrap(), Polled::default());

    for job in &jobs {
        done(storage, Write::new(job, Schedule::Changed)).await;
    }
    let polled = storage.poll(poll_all()).await.unwrap();
    assert_eq!((polled.due.len(), polled.running), (3, expected.running));
    delete_all(storage).await;
}

async fn the_size_is_bounded_and_deleting_gives_it_back(storage: &dyn JobStorage) {
    let job = create(storage, "j", 50, "").await;
    let before = storage.usage().await.unwrap().bytes;
    let mut write = Write::new(&job, Schedule::Changed);
    write.blocks = vec![block(BlockKind::Items, 0, &"x".repeat(5000))];
    let after = before + write.added_bytes();
    write.max_total_bytes = Some(after - 1);
    assert_eq!(storage.write(write.clone()).await.unwrap(), Written::Full);
    write.max_total_bytes = Some(after);
    done(storage, write).await;
    assert_eq!(storage.usage().await.unwrap().bytes, after);
    delete_all(storage).await;
}
