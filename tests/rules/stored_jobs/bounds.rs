//! Retention, the store's size, and the number of jobs that run.

use std::time::Duration;

use super::support::*;

#[tokio::test(start_paused = true)]
async fn s7_only_jobs_without_work_expire() {
    let jobs =
        Fixture::start_with(|options| options.job_retention = Duration::from_secs(100)).await;
    let open = SubmitJobRequest {
        more: true,
        ..request("open", spec(), Vec::new())
    };
    jobs.send(open).await.unwrap();
    let done = jobs
        .send(request("done", spec(), Vec::new()))
        .await
        .unwrap();
    let (created, expires) = (done.create_time.unwrap(), done.expire_time.unwrap());
    assert_eq!(
        (expires.seconds - created.seconds, expires.nanos),
        (100, created.nanos)
    );
    jobs.send(request("waiting", spec(), items(1)))
        .await
        .unwrap();
    jobs.submit(spec(), items(1)).await;
    sleep(50_000).await;
    jobs.stop().await.unwrap();

    let mut kept = Vec::new();
    for millis in [49_000, 2000, 50_000, 500_000] {
        sleep(millis).await;
        kept.push(jobs.list(0, "").await.unwrap().0.join(" "));
    }
    assert_eq!(
        kept,
        ["j waiting done open", "j waiting", "waiting", "waiting"]
    );
}

#[tokio::test(start_paused = true)]
async fn s7_a_full_store_refuses_submits_but_keeps_results_and_deleting_makes_room() {
    let jobs = Fixture::start_with(|options| options.max_job_store_bytes = Some(3 << 20)).await;
    let large = |id| SubmitJobRequest {
        more: true,
        ..request(id, spec(), vec![item(blob(MIB), &[]); 2])
    };
    jobs.send(large("j")).await.unwrap();
    let refused = jobs.send(large("other")).await.unwrap_err();
    assert_eq!(code_and_reason(&refused), "ResourceExhausted SERVER_FULL");
    assert!(refused.message().contains("--max-job-store-bytes"));

    let _worker = jobs.server.worker(1, echo_after(1)).await;
    sleep(100).await;
    let repeat = SubmitJobRequest {
        more: false,
        ..large("j")
    };
    assert_eq!(jobs.send(repeat).await.unwrap().state(), JobState::Done);
    assert!(jobs.file_bytes() > 4 << 20);
    jobs.delete().await.unwrap();
    assert!(jobs.file_bytes() < 500_000, "{}", jobs.file_bytes());
    jobs.send(large("other")).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn stored_jobs_have_a_bound_of_their_own_and_further_ones_are_queued() {
    let jobs = Fixture::start_with(|it| (it.max_jobs, it.max_running_stored_jobs) = (1, 2)).await;
    for id in ["a", "b", "c", "d", "j"] {
        let job = jobs.send(request(id, spec(), items(1))).await.unwrap();
        assert_eq!(job.progress.unwrap().waiting_for(), WaitReason::Worker);
        sleep(10).await;
    }
    let _streamed = jobs.server.job(spec(), items(1)).await;
    let worker = jobs.server.worker(9, echo_after(1000)).await;
    sleep(10).await;
    assert_eq!(worker.starts().len(), 3);
    assert_eq!(jobs.progress().await.waiting_for(), WaitReason::Slot);
    sleep(2100).await;
    assert_eq!(worker.starts().len(), 6);
}

#[tokio::test(start_paused = true)]
async fn s3_j5_slow_jobs_leave_memory_for_the_others() {
    let jobs = Fixture::start_with(|options| options.max_total_bytes = MIB / 8).await;
    let worker = jobs.server.worker(4, echo_after(1)).await;
    let slow = JobSpec {
        rate_limit_spec: "1/day".into(),
        ..spec()
    };
    for id in 0..40 {
        let all = vec![item(blob(8000), &[]); 20];
        jobs.send(request(&id.to_string(), slow.clone(), all))
            .await
            .unwrap();
        sleep(10).await;
    }
    jobs.submit(spec(), items(3)).await;
    sleep(100).await;
    assert_eq!(worker.starts().len(), 43);
}

#[tokio::test(start_paused = true)]
async fn s3_jobs_without_a_worker_take_no_share_of_memory() {
    let jobs = Fixture::start_with(|options| options.max_total_bytes = 8 * MIB).await;
    let unserved = JobSpec {
        handler: "other".into(),
        ..spec()
    };
    for id in 0..40 {
        let job = request(&id.to_string(), unserved.clone(), items(1));
        jobs.send(job).await.unwrap();
    }
    let worker = jobs.server.worker(8, |_| Reply::value(5000, None)).await;
    jobs.submit(spec(), vec![item(blob(MIB / 4), &[]); 8]).await;
    sleep(1000).await;
    assert_eq!(worker.starts().len(), 8);
}

#[tokio::test(start_paused = true)]
async fn s3_few_jobs_hold_a_large_item_beyond_the_budget() {
    let jobs = Fixture::start_with(|options| options.max_total_bytes = MIB / 2).await;
    for id in 0..30 {
        let large = vec![item(blob(MIB / 2), &[])];
        jobs.send(request(&id.to_string(), spec(), large))
            .await
            .unwrap();
    }
    let worker = jobs.server.worker(99, |_| Reply::value(5000, None)).await;
    sleep(4000).await;
    // Up to four reads begin within the budget, and 16 jobs may go beyond it.
    assert!(
        (17..=20).contains(&worker.starts().len()),
        "{:?}",
        worker.starts()
    );
    sleep(4000).await;
    assert_eq!(worker.starts().len(), 30);
}

#[tokio::test(start_paused = true)]
async fn s5_readers_that_have_stalled_make_way_for_others() {
    let jobs = Fixture::start_with(|options| options.max_total_bytes = 32 * MIB).await;
    jobs.submit(spec(), items(4)).await;
    let _worker = jobs
        .server
        .worker(1, |_| Reply::value(1, Some(blob(3 * MIB))))
        .await;
    jobs.follow(false).await;
    let mut stalled = Vec::new();
    for _ in 0..2 {
        stalled.push(jobs.reconnected().stream(results("", false)).await.unwrap());
        sleep(100).await;
    }
    assert_eq!(jobs.follow(true).await.indexes(), [0, 1, 2, 3]);
    let ending = loop {
        match stalled[0].message().await {
            Ok(Some(_)) => {}
            ending => break ending,
        }
    };
    assert!(
        format!("{ending:?}").contains("REFUSED_STREAM"),
        "{ending:?}"
    );
}
