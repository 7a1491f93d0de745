//! A stored job in the scheduler, and its own limit over restarts.

use super::support::*;

fn paced(limit: &str) -> JobSpec {
    JobSpec {
        rate_limit_spec: limit.into(),
        ..spec()
    }
}

/// Returns the times between one start and the next.
fn gaps(worker: &Worker) -> Vec<u64> {
    worker
        .starts()
        .windows(2)
        .map(|pair| pair[1] - pair[0])
        .collect()
}

#[tokio::test(start_paused = true)]
async fn s3_j3_a_jobs_own_limit_is_used_in_full() {
    for (limit, gap) in [("200/second", 5), ("2/second", 500), ("6/minute", 10_000)] {
        let jobs = Fixture::start().await;
        let worker = jobs.server.worker(4, echo_after(1)).await;
        jobs.submit(paced(limit), items(30)).await;
        sleep(30 * gap / 2).await;
        assert_eq!(jobs.progress().await.waiting_for(), WaitReason::Tokens);
        jobs.follow(false).await;
        assert_eq!(gaps(&worker), [gap; 29], "{limit}");
    }
}

#[tokio::test(start_paused = true)]
async fn s3_a_used_up_limit_stays_so_after_a_crash_a_restart_and_a_resume() {
    for limit in [
        "1/hour burst 5",
        "5/hour sliding",
        "5/hour fixed; 2 concurrent",
        "5/month calendar",
    ] {
        let mut jobs = Fixture::start().await;
        jobs.submit(paced(limit), items(20)).await;
        // No result is ever saved, so only the reservations can have recorded these attempts.
        let throttled = |_: &Task| Reply::error(10, throttle(0));
        let worker = jobs.server.worker(9, throttled).await;
        sleep(500).await;
        assert_eq!(
            (worker.starts().len(), jobs.progress().await.failed),
            (5, 0),
            "{limit}"
        );
        for round in 0..3 {
            jobs = match round {
                0 => jobs.crash().await,
                1 => jobs.restart().await,
                _ => {
                    jobs.stop().await.unwrap();
                    jobs.resume(false).await.unwrap();
                    jobs
                }
            };
            let worker = jobs.server.worker(9, echo_after(1)).await;
            sleep(60_000).await;
            assert_eq!(worker.starts(), [0; 0], "{limit}, round {round}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn s3_a_restart_costs_the_limit_nothing_and_a_crash_only_what_was_reserved() {
    for (crashes, expected) in [(false, 100), (true, 99)] {
        let jobs = Fixture::start().await;
        jobs.submit(paced("100/day fixed"), items(200)).await;
        let first_ten = |task: &Task| match task.index {
            ..9 => Reply::value(1, None),
            _ => Reply::Never,
        };
        let first = jobs.server.worker(1, first_ten).await;
        sleep(5000).await;
        let jobs = match crashes {
            true => jobs.crash().await,
            false => jobs.restart().await,
        };
        let second = jobs.server.worker(50, echo_after(1)).await;
        sleep(5000).await;
        assert_eq!(first.starts().len() + second.starts().len(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn s3_j8_a_pause_outlasts_a_crash_even_if_it_was_extended() {
    for spec in [paced("10/second burst 10"), spec()] {
        let jobs = Fixture::start().await;
        jobs.submit(spec, items(2)).await;
        let throttled = |task: &Task| match task.index {
            0 => Reply::error(2000, throttle(4000)),
            _ => Reply::error(3000, throttle(60_000)),
        };
        let _worker = jobs.server.worker(2, throttled).await;
        sleep(3100).await;
        let jobs = jobs.crash().await;
        let worker = jobs.server.worker(1, echo_after(1)).await;
        jobs.follow(false).await;
        assert!(worker.starts()[0] >= 59_000, "{:?}", worker.starts());
    }
}

#[tokio::test(start_paused = true)]
async fn s3_j7_a_cancelled_task_keeps_its_slot_over_a_stop_and_a_resume() {
    let jobs = Fixture::start().await;
    let worker = jobs.server.worker(4, echo_after(3000)).await;
    jobs.submit(paced("1 concurrent"), items(1)).await;
    sleep(100).await;
    jobs.stop().await.unwrap();
    jobs.resume(false).await.unwrap();
    jobs.follow(false).await;
    assert_eq!((worker.starts().len(), worker.log().max_running), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn s3_j5_j6_it_shares_a_key_and_slots_with_map_jobs_and_retries() {
    let jobs = Fixture::start().await;
    let shared = JobSpec {
        claims: vec![claim("k", 10.0, 1)],
        retry: retry(2, 100),
        ..spec()
    };
    let once = |task: &Task| match (task.index, task.attempt) {
        (0, 1) => Reply::error(1, error("Flaky")),
        _ => Reply::value(1, None),
    };
    let worker = jobs.server.worker(4, once).await;
    jobs.submit(shared.clone(), items(10)).await;
    let _streamed = jobs.server.job(shared, items(10)).await;
    let read = jobs.follow(true).await;
    assert_eq!(
        (read.results[0].attempts, read.job.progress.unwrap().retries),
        (2, 1)
    );
    assert_paced(&worker.starts(), 10.0, 1);
    let first_ten = &worker.log().tasks[..10];
    let stored = first_ten.iter().filter(|task| task.job_id == "j").count();
    assert!((4..=6).contains(&stored), "{stored}");
}

#[tokio::test(start_paused = true)]
async fn s3_it_waits_for_a_worker_for_ever_and_then_uses_all_of_its_slots() {
    let jobs = Fixture::start().await;
    jobs.submit(spec(), items(100)).await;
    sleep(600_000).await;
    let job = jobs.job().await;
    assert_eq!((job.state(), job.expire_time), (JobState::Running, None));
    assert_eq!(job.progress.unwrap().waiting_for(), WaitReason::Worker);
    let _worker = jobs.server.worker(60, |_| Reply::Never).await;
    sleep(10).await;
    let progress = jobs.progress().await;
    assert_eq!(
        (progress.running, progress.waiting_for()),
        (60, WaitReason::Slot)
    );
}

#[tokio::test(start_paused = true)]
async fn s3_j4_an_item_that_hangs_holds_up_no_more_than_its_place_in_the_window() {
    let jobs = Fixture::start().await;
    let narrow = JobSpec {
        window: 8,
        ordered: true,
        ..spec()
    };
    jobs.submit(narrow, items(600)).await;
    let first_hangs = |task: &Task| match task.index {
        0 => Reply::Never,
        _ => Reply::value(1, None),
    };
    let worker = jobs.server.worker(50, first_hangs).await;
    sleep(5000).await;
    assert_eq!(
        (jobs.progress().await.succeeded, worker.log().max_running),
        (599, 8)
    );
}
