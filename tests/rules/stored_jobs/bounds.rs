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
    assert!(jobs.file_bytes() < 200_000, "{}", jobs.file_bytes());
    jobs.send(large("other")).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn stored_jobs_use_half_of_max_jobs_and_further_ones_wait() {
    let jobs = Fixture::start_with(|options| options.max_jobs = 4).await;
    for id in ["a", "b", "c", "d", "j"] {
        jobs.send(request(id, spec(), items(1))).await.unwrap();
        sleep(10).await;
    }
    let _streamed = jobs.server.job(spec(), items(1)).await;
    let worker = jobs.server.worker(9, echo_after(1000)).await;
    sleep(10).await;
    assert_eq!(worker.starts().len(), 3);
    sleep(3100).await;
    assert_eq!(worker.starts().len(), 6);
}
