//! Stopping, resuming and shutting down.

use super::support::*;

#[track_caller]
fn assert_stopped(job: &StoredJob, reason: &str) {
    assert_eq!(
        (job.state(), job.stop_reason.as_str()),
        (JobState::Stopped, reason)
    );
    assert!(job.expire_time.is_some());
}

#[tokio::test(start_paused = true)]
async fn s4_a_stop_cancels_the_tasks_and_a_resume_runs_only_what_has_no_result() {
    for is_operator in [false, true] {
        let jobs = Fixture::start().await;
        let worker = jobs.server.worker(2, echo_after(1000)).await;
        jobs.submit(spec(), items(6)).await;
        sleep(1500).await;
        if is_operator {
            let mut admin = admin_client::AdminClient::new(jobs.server.embedded.channel());
            admin
                .cancel_job(CancelJobRequest { job_id: "j".into() })
                .await
                .unwrap();
        } else {
            jobs.stop().await.unwrap();
        }
        assert_stopped(&jobs.job().await, "JOB_CANCELLED");
        sleep(1).await;
        assert_eq!(worker.log().cancels.len(), 2);
        sleep(5000).await;

        let jobs = jobs.restart().await;
        let worker = jobs.server.worker(2, echo_after(1000)).await;
        sleep(5000).await;
        assert_eq!(jobs.follow(true).await.indexes(), [0, 1]);
        assert_eq!(jobs.resume(false).await.unwrap().state(), JobState::Running);
        assert_eq!(jobs.follow(true).await.indexes(), [0, 1, 2, 3, 4, 5]);
        assert_eq!(indexes_run(&worker), [2, 3, 4, 5]);
        assert_eq!(jobs.stop().await.unwrap().state(), JobState::Done);
    }
}

#[tokio::test(start_paused = true)]
async fn s3_s4_max_errors_counts_over_restarts_and_from_the_last_resume() {
    let jobs = Fixture::start().await;
    let strict = JobSpec {
        max_errors: 3,
        ..spec()
    };
    jobs.submit(strict, items(20)).await;
    let two_fail = |task: &Task| match task.index {
        ..2 => Reply::error(1, error("Broken")),
        _ => Reply::Never,
    };
    let _worker = jobs.server.worker(1, two_fail).await;
    sleep(100).await;

    let jobs = jobs.crash().await;
    let worker = jobs.server.worker(1, failing(|_| true)).await;
    let read = jobs.follow(true).await;
    assert_stopped(&read.job, "TOO_MANY_ERRORS");
    assert_eq!(
        (read.failed_indexes(), indexes_run(&worker)),
        (vec![0, 1, 2], vec![2])
    );
    // Of the failures that arrive together, only those up to the bound count.
    let _wide = jobs.server.worker(10, failing(|_| true)).await;
    jobs.resume(false).await.unwrap();
    assert_eq!(jobs.follow(false).await.results.len(), 6);
}

#[tokio::test(start_paused = true)]
async fn s3_s4_the_timeout_counts_from_the_last_resume_even_without_input() {
    let jobs = Fixture::start().await;
    let worker = jobs.server.worker(1, echo_after(4000)).await;
    let hurried = JobSpec {
        timeout: ms(10_000),
        ..spec()
    };
    let open = SubmitJobRequest {
        more: true,
        ..request("j", hurried, items(3))
    };
    jobs.send(open).await.unwrap();
    let read = jobs.follow(false).await;
    assert_stopped(&read.job, "JOB_TIMEOUT");
    assert_eq!(read.indexes(), [0, 1]);
    assert!((9900..10_100).contains(&worker.log().cancels[0].0));

    jobs.resume(false).await.unwrap();
    sleep(9900).await;
    assert_eq!(
        (jobs.job().await.state(), jobs.progress().await.succeeded),
        (JobState::Running, 3)
    );
    sleep(200).await;
    assert_stopped(&jobs.job().await, "JOB_TIMEOUT");
}

#[tokio::test(start_paused = true)]
async fn s4_a_worker_wait_that_is_set_stops_the_job() {
    let jobs = Fixture::start().await;
    let impatient = JobSpec {
        worker_wait: ms(2000),
        ..spec()
    };
    jobs.submit(impatient, items(40)).await;
    let read = jobs.follow(false).await;
    assert_stopped(&read.job, "NO_WORKER");
    assert_eq!(read.results, []);
}

#[tokio::test(start_paused = true)]
async fn s4_a_shutdown_saves_what_finishes_during_the_drain_and_is_no_stop() {
    let jobs = Fixture::start().await;
    let _worker = jobs
        .server
        .worker(2, |task| {
            Reply::value([5000, 99_000][task.index as usize], None)
        })
        .await;
    jobs.submit(spec(), items(4)).await;
    sleep(100).await;
    let caller = jobs.caller("");
    let following = ReadResultsRequest {
        follow: true,
        ..results("", false)
    };
    let follower = tokio::spawn(async move { failure(caller.read(following).await) });
    sleep(100).await;

    let jobs = jobs.restart().await;
    assert_eq!(follower.await.unwrap(), "Unavailable SHUTTING_DOWN");
    let worker = jobs.server.worker(1, echo_after(1)).await;
    assert_eq!(jobs.follow(true).await.failed_indexes(), [0; 0]);
    assert_eq!(indexes_run(&worker), [1, 2, 3]);
}

#[tokio::test(start_paused = true)]
async fn s4_resuming_a_running_job_retries_its_failures_and_repeats_no_task() {
    let jobs = Fixture::start().await;
    let has_failed = std::sync::atomic::AtomicBool::new(false);
    let script = move |task: &Task| match task.index {
        1 if !has_failed.swap(true, std::sync::atomic::Ordering::Relaxed) => {
            Reply::error(1, error("Broken"))
        }
        0 | 2 => Reply::value(5000, None),
        _ => Reply::value(1, None),
    };
    let worker = jobs.server.worker(4, script).await;
    jobs.submit(spec(), items(4)).await;
    sleep(1000).await;
    assert_eq!(
        jobs.resume(false).await.unwrap().progress.unwrap().failed,
        1
    );
    assert_eq!(jobs.resume(true).await.unwrap().progress.unwrap().failed, 0);
    let read = jobs.follow(false).await;
    assert_eq!(
        (read.indexes(), read.failed_indexes()),
        (vec![3, 1, 0, 2], vec![])
    );
    assert_eq!(
        (indexes_run(&worker), worker.log().cancels),
        (vec![0, 1, 2, 3, 1], vec![])
    );
}

#[tokio::test(start_paused = true)]
async fn s4_deleting_cancels_the_tasks_and_frees_the_id() {
    let jobs = Fixture::start().await;
    let worker = jobs.server.worker(2, echo_after(1000)).await;
    jobs.submit(spec(), items(6)).await;
    sleep(1500).await;
    let old = jobs.read(results("", false)).await.unwrap();
    jobs.delete().await.unwrap();
    assert_eq!(failure(jobs.delete().await), "NotFound NO_SUCH_JOB");
    jobs.submit(spec(), vec![item(text("new"), &[])]).await;
    let new = jobs.follow(false).await;
    assert_eq!((new.indexes(), worker.log().cancels.len()), (vec![0], 2));
    assert_eq!(
        new.results[0].outcome,
        Some(item_result::Outcome::Value(text("new")))
    );
    assert_eq!(
        failure(jobs.read(results(&old.cursor, false)).await),
        "InvalidArgument INVALID_REQUEST"
    );
}
