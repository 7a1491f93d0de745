//! Reading results, and cursors.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use super::support::*;

#[tokio::test(start_paused = true)]
async fn s5_with_cursors_nothing_is_missed_or_repeated() {
    let mut jobs = Fixture::start().await;
    jobs.submit(spec(), items(700)).await;
    let scattered = |task: &Task| Reply::value(task.index * 7919 % 500, task.payload.clone());
    let mut reads = [false, true].map(|ordered| (ordered, Read::default()));
    let mut _worker = jobs.server.worker(100, scattered).await;
    for round in 0..40 {
        if round == 5 {
            jobs = jobs.crash().await;
            _worker = jobs.server.worker(100, scattered).await;
        }
        sleep(100).await;
        for (ordered, all) in &mut reads {
            let read = jobs.read(results(&all.cursor, *ordered)).await.unwrap();
            all.results.extend(read.results);
            all.cursor = read.cursor;
        }
    }
    let [(_, mut unordered), (_, ordered)] = reads;
    assert_eq!(ordered.indexes(), Vec::from_iter(0..700));
    assert_ne!(unordered.results, ordered.results);
    unordered.results.sort_by_key(ItemResult::index);
    assert_eq!(unordered.results, ordered.results);
}

#[tokio::test(start_paused = true)]
async fn s5_an_ordered_read_ends_at_the_first_item_without_a_result() {
    let jobs = Fixture::start().await;
    jobs.submit(spec(), items(5)).await;
    let third_hangs = |task: &Task| match task.index {
        2 => Reply::Never,
        _ => Reply::value(1, None),
    };
    let _worker = jobs.server.worker(5, third_hangs).await;
    sleep(100).await;
    assert_eq!(
        jobs.read(results("", true)).await.unwrap().indexes(),
        [0, 1]
    );
    jobs.stop().await.unwrap();
    assert_eq!(jobs.follow(true).await.indexes(), [0, 1]);
    assert_eq!(jobs.follow(false).await.sorted_indexes(), [0, 1, 3, 4]);
}

#[tokio::test(start_paused = true)]
async fn s5_after_retry_failed_an_unordered_cursor_gets_the_new_results() {
    let (jobs, is_broken) = (Fixture::start().await, Arc::new(AtomicBool::new(true)));
    let broken = is_broken.clone();
    let script = failing(move |index| index == 2 || (index % 300 == 1 && broken.load(Relaxed)));
    let worker = jobs.server.worker(100, script).await;
    jobs.submit(spec(), items(700)).await;
    let (unordered, ordered) = (jobs.follow(false).await, jobs.follow(true).await);
    assert_eq!(ordered.failed_indexes(), [1, 2, 301, 601]);

    is_broken.store(false, Relaxed);
    jobs.resume(true).await.unwrap();
    for is_ordered in [false, true] {
        let read = jobs.follow(is_ordered).await;
        assert_eq!(
            (read.sorted_indexes(), read.failed_indexes()),
            (Vec::from_iter(0..700), vec![2])
        );
        let progress = read.job.progress.unwrap();
        assert_eq!((progress.succeeded, progress.failed), (699, 1));
    }
    assert_eq!(indexes_run(&worker)[700..], [1, 2, 301, 601]);
    let new = jobs.read(results(&unordered.cursor, false)).await.unwrap();
    assert_eq!(new.sorted_indexes(), [1, 2, 301, 601]);
    assert_eq!(
        failure(jobs.read(results(&ordered.cursor, true)).await),
        "InvalidArgument INVALID_REQUEST"
    );
}

#[tokio::test(start_paused = true)]
async fn s5_a_cursor_that_is_not_from_this_read_is_refused() {
    let jobs = Fixture::start().await;
    jobs.submit(spec(), Vec::new()).await;
    let [unordered, ordered] = [
        jobs.follow(false).await.cursor,
        jobs.follow(true).await.cursor,
    ];
    let (beyond, huge) = (
        format!("{unordered}9"),
        format!("{ordered}18446744073709551615"),
    );
    for (cursor, is_ordered) in [
        (unordered.as_str(), true),
        (&ordered, false),
        (&beyond, false),
        (&huge, true),
        ("-", false),
        ("u1-1-0", false),
        ("nonsense", true),
    ] {
        let refused = jobs.read(results(cursor, is_ordered)).await;
        assert_eq!(
            failure(refused),
            "InvalidArgument INVALID_REQUEST",
            "{cursor}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn s5_j12_large_results_fit_in_messages_and_an_idle_reader_slows_nothing() {
    let jobs = Fixture::start_with(|options| options.max_job_bytes = MIB).await;
    let large_spec = JobSpec {
        retry: Some(RetryPolicy {
            on: vec!["x".repeat(1024); 1024],
            ..Default::default()
        }),
        ..spec()
    };
    jobs.submit(large_spec, items(4)).await;
    let following = ReadResultsRequest {
        follow: true,
        ..results("", false)
    };
    let _idle_reader = jobs.stream(following).await.unwrap();
    let _worker = jobs
        .server
        .worker(4, |task| Reply::value(9 - task.index, Some(blob(3 * MIB))))
        .await;
    for is_ordered in [false, true] {
        let read = jobs.follow(is_ordered).await;
        assert_eq!(
            (read.sorted_indexes(), read.failed_indexes()),
            (vec![0, 1, 2, 3], vec![])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn s5_a_follower_gets_results_at_once_and_the_job_every_second() {
    let jobs = Fixture::start().await;
    let worker = jobs.server.worker(1, echo_after(2500)).await;
    jobs.submit(spec(), items(2)).await;
    let following = ReadResultsRequest {
        follow: true,
        ..results("", false)
    };
    let (mut stream, mut times) = (jobs.stream(following).await.unwrap(), Vec::new());
    while stream.message().await.unwrap().unwrap().results.is_empty() {
        times.push(jobs.server.clock.now());
    }
    assert_eq!(times, [0, 1000, 2000]);
    assert_eq!(jobs.server.clock.now(), worker.starts()[0] + 2500);
    jobs.delete().await.unwrap();
    assert_eq!(failure(stream.message().await), "NotFound NO_SUCH_JOB");
}
