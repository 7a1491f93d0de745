use std::{
    error::Error as StdError,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use futures_util::{StreamExt, TryStreamExt, stream};
use paceline::{
    Reason,
    client::{
        Client, FromPayload, Item, ItemErrorKind, ItemResult, JobState, Payload, StoredResults,
        TaskError, Text, Wait, Worker,
    },
    server::{JobStore, Options, Server},
};
use tempfile::TempDir;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::with_timeout;
use crate::support::until;

/// Starts an embedded server with the demo worker, and a job store in the returned folder.
pub async fn with_job_store() -> (Server, Client, TempDir) {
    let folder = TempDir::new().unwrap();
    let mut options = Options::default();
    options.demo = true;
    options.job_store = Some(JobStore::File(folder.path().join("jobs.db")));
    let server = Server::start(options).await.unwrap();
    let client = Client::from_channel(server.channel());
    (server, client, folder)
}

async fn read<T: FromPayload>(results: &mut StoredResults<'_, T>) -> Vec<ItemResult<T>> {
    with_timeout(results.try_collect()).await.unwrap()
}

/// Follows a job to its end, and returns its values in input order.
pub async fn values<T: FromPayload>(results: StoredResults<'_, T>) -> Vec<T> {
    let results = read(&mut results.follow(true).ordered(true)).await;
    results.into_iter().map(|it| it.outcome.unwrap()).collect()
}

#[tokio::test]
async fn a_submitted_job_is_read_listed_and_deleted_by_its_id() {
    let (_server, client, _folder) = with_job_store().await;
    let echo = client.job::<u32>("echo").name("numbers");
    let first = echo.submit(0..100).await.unwrap();
    let empty = echo.submit(0..0).await.unwrap();

    let (job, mut last) = (client.stored_job::<u32>(first.id()), None);
    let results = job.results().on_progress(|it| last = Some(it.clone()));
    assert_eq!(values(results).await, Vec::from_iter(0..100));
    let status = with_timeout(job.wait()).await.unwrap();
    assert_eq!(last.unwrap().progress, status.progress);
    assert_eq!((&*status.handler, &*status.name), ("echo", "numbers"));
    assert_eq!((status.state, status.stop_reason), (JobState::Done, None));
    let progress = status.progress;
    assert_eq!((progress.total, progress.succeeded), (Some(100), 100));
    assert!(SystemTime::UNIX_EPOCH < status.created_at);
    assert!(Some(status.created_at) < status.expires_at);

    let listed = client.stored_jobs().await.unwrap();
    let ids = Vec::from_iter(listed.iter().map(|job| &job.id));
    assert_eq!(ids, [empty.id(), job.id()]);
    job.delete().await.unwrap();
    let missing = Some(Reason::NoSuchJob);
    assert_eq!(job.delete().await.unwrap_err().reason(), missing);
    let mut results = job.results();
    assert_eq!(results.next().await.unwrap().unwrap_err().reason(), missing);
    assert!(results.next().await.is_none());
}

#[tokio::test]
async fn an_endless_input_is_read_only_a_batch_ahead() {
    let (_server, client, _folder) = with_job_store().await;
    let read = AtomicU64::new(0);
    let items = std::iter::repeat_with(|| {
        assert!(read.fetch_add(1, Relaxed) < 1000);
        Text("x".repeat(64 << 10))
    });
    let (sender, mut reports) = mpsc::unbounded_channel();
    let submit = client.job::<Text>("nobody").submit(items);
    let submit = submit.on_progress(|job| _ = sender.send((job.received, read.load(Relaxed))));
    let check = async {
        assert_eq!(reports.recv().await, Some((0, 0)));
        for _ in 0..5 {
            let (stored, read) = reports.recv().await.unwrap();
            assert!(stored > 0 && read <= stored + 4, "{read} and {stored}");
        }
    };
    tokio::select! {
        outcome = submit.into_future() => panic!("{outcome:?}"),
        () = with_timeout(check) => {}
    }
}

#[tokio::test]
async fn a_slow_input_runs_as_it_arrives_and_a_cursor_continues_a_read() {
    let (_server, client, _folder) = with_job_store().await;
    let (items, stream) = mpsc::unbounded_channel();
    let echo = client.job::<u64>("echo");
    let submit = echo.submit_stream(UnboundedReceiverStream::new(stream));
    let submit = tokio::spawn(submit.id("slow").into_future());
    let (job, mut cursor) = (client.stored_job::<u64>("slow"), String::new());
    for item in 0..3 {
        items.send(item).unwrap();
        let has_run = async || (job.status().await).is_ok_and(|it| it.progress.succeeded > item);
        until("the item's result", has_run).await;
        let mut results = job.results().after(cursor);
        let new = read(&mut results).await;
        assert_eq!(Vec::from_iter(new.iter().map(|it| it.index)), [item]);
        assert_eq!(results.status().unwrap().progress.total, None);
        cursor = results.cursor();
    }
    drop(items);
    with_timeout(submit).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_cursor_continues_after_any_result() {
    let (_server, client, _folder) = with_job_store().await;
    let items = (0..12).map(|it| match it % 4 {
        0 | 1 => Item::new(it).claim("no limit"),
        _ => Item::new(it),
    });
    let job = client.job::<u8>("echo").submit(items).await.unwrap();
    with_timeout(job.wait()).await.unwrap();
    for ordered in [false, true] {
        let mut cursor = String::new();
        for expected in read(&mut job.results().ordered(ordered)).await {
            let mut results = job.results().ordered(ordered).after(cursor);
            assert_eq!(results.next().await.unwrap().unwrap(), expected);
            cursor = results.cursor();
        }
        let mut rest = job.results().ordered(ordered).after(cursor);
        assert_eq!(read(&mut rest).await, []);
    }
}

#[tokio::test]
async fn only_the_whole_input_completes_a_job_whose_input_failed() {
    let (_server, client, _folder) = with_job_store().await;
    let echo = client.job::<u8>("echo");
    let items = stream::iter([Ok(0), Ok(1), Ok(2), Err("unreadable"), Ok(4)]);
    let submit = echo.try_submit_stream(items.map_err(Box::<dyn StdError + Send + Sync>::from));
    assert_eq!(submit.id("j").await.unwrap_err().to_string(), "unreadable");

    for other_items in [0..2, 1..6] {
        let error = echo.submit(other_items).id("j").await.unwrap_err();
        assert_eq!(error.reason(), Some(Reason::JobExists));
    }
    let status = client.stored_job::<u8>("j").status().await.unwrap();
    assert_eq!((status.received, status.progress.total), (3, None));

    for job in [echo.clone(), echo.ordered(true)] {
        let job = job.submit(0..5).id("j").await.unwrap();
        assert_eq!(values(job.results()).await, [0, 1, 2, 3, 4]);
    }
}

#[tokio::test]
async fn a_bad_item_keeps_its_place_and_fails_alone() {
    let (_server, client, _folder) = with_job_store().await;
    let items = [
        Item::new(Payload::Bytes(vec![0; 20 << 20])).id("large"),
        Item::new(1).claim("k".repeat(20 << 20)).id("long key"),
        Item::new("not a number").id("text"),
        Item::new(3),
    ];
    let job = client.job::<u8>("echo").submit(items).await.unwrap();
    let results = read(&mut job.results().follow(true).ordered(true)).await;
    assert_eq!((results[3].index, &results[3].outcome), (3, &Ok(3)));
    let expected = [
        ("large", "too large"),
        ("long key", "too large"),
        ("text", "u8"),
    ];
    for (result, (id, cause)) in results.into_iter().zip(expected) {
        let error = result.outcome.unwrap_err();
        assert_eq!((&*result.id, error.kind), (id, ItemErrorKind::Invalid));
        assert!(error.message.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn a_stopped_job_resumes_and_its_failures_run_again_on_request() {
    let (_server, client, _folder) = with_job_store().await;
    let job = client.job::<u8>("flaky").submit(0..4).await.unwrap();
    let has_no_worker =
        async || job.status().await.unwrap().progress.waiting_for == Some(Wait::Worker);
    until("the wait for a worker", has_no_worker).await;
    let stopped = job.stop().await.unwrap();
    assert_eq!(stopped.stop_reason, Some(Reason::JobCancelled));
    let waited = with_timeout(job.wait()).await.unwrap();
    assert_eq!(waited.state, JobState::Stopped);
    let mut results = job.results().follow(true);
    assert_eq!(with_timeout(results.by_ref().count()).await, 0);
    assert_eq!(results.status().unwrap().state, JobState::Stopped);

    let is_broken = Arc::new(AtomicBool::new(true));
    let broken = is_broken.clone();
    let worker = Worker::new(&client).handler("flaky", move |number: u8, _| {
        let fails = number == 2 && broken.load(Relaxed);
        async move { (!fails).then_some(number).ok_or(TaskError::new("Down", "")) }
    });
    tokio::spawn(worker.run());
    for _ in 0..2 {
        job.resume().await.unwrap();
        assert_eq!(with_timeout(job.wait()).await.unwrap().progress.failed, 1);
        is_broken.store(false, Relaxed);
    }
    job.resume().retry_failed(true).await.unwrap();
    assert_eq!(values(job.results()).await, [0, 1, 2, 3]);
}

#[tokio::test]
async fn the_list_has_every_page() {
    let (_server, client, _folder) = with_job_store().await;
    let echo = client.job::<u8>("echo");
    let submits = stream::iter(0..1001).map(|_| echo.submit(0..0).into_future());
    let submits = submits.buffer_unordered(100).try_collect::<Vec<_>>();
    with_timeout(submits).await.unwrap();
    assert_eq!(client.stored_jobs().await.unwrap().len(), 1001);
}
