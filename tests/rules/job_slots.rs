//! L10: jobs under windows and concurrency limits.

use crate::support::*;

fn claiming(claim: &Claim) -> JobSpec {
    JobSpec {
        claims: vec![claim.clone()],
        ..spec()
    }
}

#[tokio::test(start_paused = true)]
async fn l10_jobs_and_direct_callers_share_one_limit() {
    let (server, k) = (TestServer::start().await, limited("k", "3 concurrent"));
    let worker = server.worker(16, echo_after(100)).await;
    let held = server.hold(&[k.one()]).await.unwrap();
    let mut first = server.job(claiming(&k), items(10)).await;
    let mut second = server.job(claiming(&k), items(10)).await;
    assert_eq!(first.done().await.len() + second.done().await.len(), 20);
    assert_eq!((worker.log().max_running, server.clock.now()), (2, 1000));
    server.release(&held).await;
    assert_eq!(server.remaining(&k).await, 3.0);
}

#[tokio::test(start_paused = true)]
async fn l10_an_item_of_a_full_tenant_delays_no_other_tenant() {
    let server = TestServer::start().await;
    let worker = server.worker(4, echo_after(100)).await;
    let of = |tenant| item(text(tenant), &[limited(tenant, "1 concurrent")]);
    let job = claiming(&limited("shared", "2 concurrent"));
    server
        .job(job, ["a", "a", "a", "b", "b"].map(of).into())
        .await
        .done()
        .await;
    let starts = |is_a| worker.starts_of(|task| (task.index < 3) == is_a);
    assert_eq!(
        [starts(true), starts(false)],
        [vec![0, 100, 200], vec![0, 100]]
    );
}

#[tokio::test(start_paused = true)]
async fn l10_j7_a_timed_out_attempt_keeps_its_slot_until_it_answers_or_for_five_seconds() {
    let (server, k) = (TestServer::start().await, limited("k", "1 concurrent"));
    let worker = server
        .worker(4, |task| match task.index {
            0 => Reply::value(700, None),
            1 => Reply::Never,
            _ => Reply::value(0, None),
        })
        .await;
    let job = JobSpec {
        task_timeout: ms(100),
        ..claiming(&k)
    };
    server.job(job, items(3)).await.done().await;
    assert_eq!(worker.starts(), [0, 700, 5800]);
}

#[tokio::test(start_paused = true)]
async fn l10_j9_a_long_attempt_keeps_its_slot_until_its_worker_is_lost() {
    let (server, k) = (TestServer::start().await, limited("k", "1 concurrent"));
    let worker = server.worker(1, |_| Reply::Never).await;
    let _job = server.job(claiming(&k), items(1)).await;
    let waiter = server.wait_to_hold(&[k], Lease::default()).await;
    sleep(120_000).await;
    worker.disconnect().await;
    assert_eq!(granted_at([waiter]).await, [120_000]);
}

#[tokio::test(start_paused = true)]
async fn l10_j10_a_cancelled_job_frees_its_slots_when_its_tasks_end() {
    let (server, k) = (TestServer::start().await, limited("k", "2 concurrent"));
    let _worker = server.worker(4, echo_after(300)).await;
    server.job(claiming(&k), items(9)).await.cancel().await;
    sleep(299).await;
    assert_eq!(server.remaining(&k).await, 0.0);
    sleep(1).await;
    assert_eq!(server.remaining(&k).await, 2.0);
}

#[tokio::test(start_paused = true)]
async fn a_jobs_own_limit_can_be_of_any_kind() {
    let server = TestServer::start().await;
    let worker = server.worker(16, echo_after(100)).await;
    let job = JobSpec {
        rate_limit_spec: "5/second sliding; 2 concurrent; 99/year calendar".into(),
        ..spec()
    };
    server.job(job, items(8)).await.done().await;
    assert_eq!(worker.starts(), [0, 0, 100, 100, 200, 1000, 1000, 1100]);
}

#[tokio::test(start_paused = true)]
async fn l11_a_worker_passes_on_what_the_upstream_has_left() {
    let (server, k) = (TestServer::start().await, limited("k", "100/hour fixed"));
    let nothing_left = Adjustment {
        key: "k".into(),
        at_most: Some(0),
        resets_after: ms(2000),
        ..Default::default()
    };
    let answer = TaskResult {
        adjustments: vec![nothing_left],
        ..Default::default()
    };
    let worker = server
        .worker(1, move |_| Reply::After(10, answer.clone()))
        .await;
    server.job(claiming(&k), items(2)).await.done().await;
    assert_eq!(worker.starts(), [0, 2010]);
}
