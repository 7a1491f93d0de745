//! J6 to J8: retries, timeouts and throttles.

use crate::support::*;

/// Returns a script that fails the first attempt of the first item, and no other.
fn fails_once(error: TaskError) -> impl Fn(&Task) -> Reply {
    move |task| {
        if task.attempt == 1 && task.index == 0 {
            Reply::error(0, error.clone())
        } else {
            Reply::value(0, None)
        }
    }
}

#[tokio::test(start_paused = true)]
async fn j6_the_default_policy_attempts_at_zero_one_and_three_seconds() {
    let server = TestServer::start().await;
    let worker = server.worker(1, |_| Reply::error(0, error("Boom"))).await;
    let retry = Some(RetryPolicy {
        jitter: Some(false),
        ..Default::default()
    });
    let results = server
        .job(JobSpec { retry, ..spec() }, items(1))
        .await
        .done()
        .await;
    assert_eq!(worker.starts(), [0, 1000, 3000]);
    assert_eq!(
        (kinds_and_attempts(&results), results[0].duration),
        (vec![(Some(ErrorKind::Failed), 3)], ms(3000))
    );
}

#[tokio::test(start_paused = true)]
async fn j6_only_listed_errors_are_retried_and_never_a_permanent_one() {
    let server = TestServer::start().await;
    let errors = [
        error("Flaky"),
        error("Other"),
        TaskError {
            permanent: true,
            retry_after: ms(1),
            ..error("Flaky")
        },
    ];
    let _worker = server
        .worker(3, move |task| {
            Reply::error(0, errors[task.index as usize].clone())
        })
        .await;
    let retry = Some(RetryPolicy {
        on: vec!["Flaky".into()],
        ..Default::default()
    });
    let results = server
        .job(JobSpec { retry, ..spec() }, items(3))
        .await
        .done()
        .await;
    assert_eq!(
        kinds_and_attempts(&results),
        [3, 1, 1].map(|attempts| (Some(ErrorKind::Failed), attempts))
    );
}

#[tokio::test(start_paused = true)]
async fn j6_a_retry_goes_to_another_worker_even_a_busier_one() {
    let server = TestServer::start().await;
    let _busy = server
        .worker(2, |task| {
            if task.item_id == "long" {
                Reply::Never
            } else {
                Reply::value(0, None)
            }
        })
        .await;
    let _long = server
        .job(
            spec(),
            vec![Item {
                id: "long".into(),
                ..Default::default()
            }],
        )
        .await;
    let _broken = server.worker(10, |_| Reply::error(0, error("Boom"))).await;
    let results = server
        .job(
            JobSpec {
                retry: retry(2, 10),
                ..spec()
            },
            items(1),
        )
        .await
        .done()
        .await;
    assert_eq!(kinds_and_attempts(&results), [(None, 2)]);
}

#[tokio::test(start_paused = true)]
async fn j7_a_timed_out_attempt_keeps_its_slot_until_it_is_answered_or_for_five_seconds() {
    for (slots, concurrency) in [(1, 0), (9, 1)] {
        let server = TestServer::start().await;
        let worker = server
            .worker(slots, |task| {
                if task.attempt == 1 {
                    Reply::value(400, None)
                } else {
                    Reply::Never
                }
            })
            .await;
        let spec = JobSpec {
            task_timeout: ms(100),
            retry: retry(3, 0),
            concurrency,
            ..spec()
        };
        let results = server.job(spec, items(1)).await.done().await;
        deliver_messages().await;
        let log = worker.log();
        assert_eq!(log.starts, [0, 400, 5500]);
        assert_eq!(
            log.cancels,
            [100, 500, 5600]
                .into_iter()
                .zip(log.tasks.iter().map(|task| task.task_id))
                .collect::<Vec<_>>()
        );
        assert_eq!(
            (
                kinds_and_attempts(&results),
                results[0].error().unwrap().r#type.as_str()
            ),
            (vec![(Some(ErrorKind::TimedOut), 3)], "timeout")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn j7_a_late_answer_applies_its_adjustments_once_and_unknown_answers_are_ignored() {
    for lateness in [1000, 60_000] {
        let (server, k, unclaimed) = (
            TestServer::start().await,
            claim("k", 1e-6, 100),
            slow_claim("unclaimed", 100),
        );
        let worker = server
            .worker(1, |task| {
                if task.item_id.is_empty() {
                    Reply::Never
                } else {
                    Reply::value(0, None)
                }
            })
            .await;
        server
            .job(
                JobSpec {
                    claims: vec![k.with_tokens(50)],
                    task_timeout: ms(100),
                    ..spec()
                },
                items(1),
            )
            .await
            .done()
            .await;
        sleep(lateness).await;
        let adjustments = [("k", 20), ("unclaimed", -5), ("", 1), ("k", i64::MIN)]
            .map(|(key, tokens)| Adjustment {
                key: key.into(),
                tokens,
                limit: unclaimed.limit,
                ..Default::default()
            })
            .to_vec();
        let task_id = worker.log().tasks[0].task_id;
        for task_id in [task_id, task_id, 987_654] {
            worker
                .answer(TaskResult {
                    task_id,
                    outcome: None,
                    adjustments: adjustments.clone(),
                })
                .await;
        }
        assert_eq!(
            (
                server.remaining(&k).await.round(),
                server.remaining(&unclaimed).await
            ),
            (70.0, 100.0)
        );
        let next = vec![Item {
            id: "next".into(),
            ..Default::default()
        }];
        assert_eq!(
            kinds_and_attempts(&server.job(spec(), next).await.done().await),
            [(None, 1)]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn j8_a_throttle_pauses_the_buckets_named_by_pause_keys() {
    let (api, host) = (claim("api", 100.0, 10), claim("host", 100.0, 10));
    for (own_claims, pause_keys, paused) in [
        (vec![], vec![], [true, false]),
        (vec![host.one()], vec![], [false, true]),
        (vec![host.one()], vec!["api".into()], [true, false]),
        (vec![], vec!["host".into()], [false, false]),
    ] {
        let server = TestServer::start().await;
        let worker = server
            .worker(
                1,
                fails_once(TaskError {
                    pause_keys,
                    ..throttle(1000)
                }),
            )
            .await;
        let mut job = server
            .job(
                JobSpec {
                    claims: vec![api.one()],
                    ..spec()
                },
                vec![item(text(""), &own_claims)],
            )
            .await;
        sleep(1).await;
        assert_eq!(
            [server.read(&api).await, server.read(&host).await]
                .map(|state| state.paused_for.is_some()),
            paused
        );
        assert_eq!(
            (kinds_and_attempts(&job.done().await), worker.starts()),
            (vec![(None, 2)], vec![0, 1000])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn j8_a_throttle_pauses_the_job_itself_and_no_burst_follows() {
    for (rate_limit, starts) in [
        (None, [0, 1000, 1000, 1000]),
        (limit(10.0, 10), [0, 1000, 1100, 1200]),
    ] {
        let server = TestServer::start().await;
        let worker = server.worker(1, fails_once(throttle(1000))).await;
        server
            .job(
                JobSpec {
                    rate_limit,
                    ..spec()
                },
                items(3),
            )
            .await
            .done()
            .await;
        assert_eq!(worker.starts(), starts);
    }
}

#[tokio::test(start_paused = true)]
async fn j8_throttles_are_capped_at_max_pause_and_count_against_max_throttles() {
    let max_pause = std::time::Duration::from_secs(600);
    let server = TestServer::start_with(|options| options.max_pause = max_pause).await;
    let worker = server
        .worker(1, |_| Reply::error(0, throttle(86_400_000)))
        .await;
    let results = server
        .job(
            JobSpec {
                max_throttles: Some(2),
                ..spec()
            },
            items(1),
        )
        .await
        .done()
        .await;
    assert_eq!(
        (kinds_and_attempts(&results), worker.starts()),
        (
            vec![(Some(ErrorKind::Throttled), 3)],
            vec![0, 600_000, 1_200_000]
        )
    );
}

#[tokio::test(start_paused = true)]
async fn j8_by_default_a_throttle_is_obeyed_for_up_to_a_day() {
    const HOUR: u64 = 3_600_000;
    for (retry_after, paused_for) in [(HOUR, HOUR), (25 * HOUR, 24 * HOUR)] {
        let (server, k) = (TestServer::start().await, claim("k", 10.0, 1));
        let _worker = (server.worker(1, move |_| Reply::error(0, throttle(retry_after)))).await;
        let claims = vec![k.one()];
        let _job = server.job(JobSpec { claims, ..spec() }, items(1)).await;
        deliver_messages().await;
        assert_eq!(as_ms(server.read(&k).await.paused_for), paused_for);
    }
}
