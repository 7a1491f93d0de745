//! Invalid requests, and the sizes and bounds in docs/errors.md.

use futures_util::stream;
use tonic::Status;

use crate::support::*;

const TEN_YEARS: u64 = 3653 * 86_400_000;
const TRILLION: u64 = 1_000_000_000_000;
const NEGATIVE: Option<prost_types::Duration> = Some(prost_types::Duration {
    seconds: -1,
    nanos: 0,
});

#[track_caller]
fn assert_invalid(status: &Status, cause: &str) {
    assert_eq!(
        code_and_reason(status),
        "InvalidArgument INVALID_REQUEST",
        "{status}"
    );
    assert!(
        status.message().starts_with(cause),
        "{:?} should start with {cause:?}",
        status.message()
    );
}

fn per(rate: f64, per: Option<prost_types::Duration>) -> Claim {
    Claim {
        limit: Some(Limit {
            rate,
            per,
            capacity: None,
        }),
        ..slow_claim("k", 1)
    }
}

#[tokio::test(start_paused = true)]
async fn a_bad_claim_gets_an_error_that_names_the_field() {
    let server = TestServer::start().await;
    for (claims, cause) in [
        (vec![], "claims is empty"),
        (vec![slow_claim("k", 99); 33], "claims has 33 entries"),
        (
            vec![slow_claim("k", 1), slow_claim("", 1)],
            "claims[1].key is empty",
        ),
        (
            vec![slow_claim(&"k".repeat(1025), 1)],
            "claims[0].key has 1025 bytes",
        ),
        (
            vec![slow_claim("k", 1).with_tokens(TRILLION + 1)],
            "claims[0].tokens is past",
        ),
        (
            vec![slow_claim("k", 1).with_headroom(u64::MAX)],
            "claims[0].headroom is past",
        ),
        (vec![slow_claim("k", 0)], "claims[0].limit.capacity is 0"),
        (
            vec![slow_claim("k", TRILLION + 1)],
            "claims[0].limit.capacity is 1000000000001",
        ),
        (vec![per(0.0, None)], "claims[0].limit.rate is 0"),
        (vec![per(-1.0, None)], "claims[0].limit.rate is -1"),
        (vec![per(f64::NAN, None)], "claims[0].limit.rate is NaN"),
        (
            vec![per(f64::INFINITY, None)],
            "claims[0].limit.rate is inf",
        ),
        (vec![per(1e-9, None)], "claims[0].limit.rate is under"),
        (vec![per(1.1e12, None)], "claims[0].limit.rate is over"),
        (vec![per(1.0, ms(0))], "claims[0].limit.per must be"),
        (vec![per(1.0, NEGATIVE)], "claims[0].limit.per is negative"),
        (
            vec![per(9.0, ms(TEN_YEARS + 1))],
            "claims[0].limit.per is over",
        ),
        (
            vec![slow_claim(&"k".repeat(4 * MIB), 1)],
            "cannot read the request",
        ),
    ] {
        assert_invalid(&server.try_take(&claims, 0).await.unwrap_err(), cause);
        assert_invalid(&failed_at(server.acquire(&claims).await).await.1, cause);
    }
}

#[tokio::test(start_paused = true)]
async fn values_at_the_size_limits_are_accepted() {
    let server = TestServer::start().await;
    let longest = "\u{1}".repeat(1024);
    assert!(
        server
            .take(&vec![
                claim(&longest, 1e12, TRILLION)
                    .with_tokens(TRILLION / 32);
                32
            ])
            .await
            .allowed()
    );
    assert!(server.take(&[per(1.0, ms(TEN_YEARS))]).await.allowed());
    assert_eq!(
        as_ms(server.take(&[per(1.0, ms(TEN_YEARS))]).await.retry_after),
        TEN_YEARS
    );
    // By default, gRPC clients refuse headers over 8 KiB, and would lose the reason.
    let status = server
        .try_take(&[slow_claim(&longest, 1).with_tokens(2)], 0)
        .await
        .unwrap_err();
    assert!(status.message().len() + status.details().len() < 2000);
}

#[tokio::test(start_paused = true)]
async fn bad_batches_adjustments_and_pauses_get_errors_that_name_the_field() {
    let server = TestServer::start().await;
    let batch = async |count, claims| {
        let requests = vec![
            TryConsumeRequest {
                claims: vec![slow_claim(&"k".repeat(1024), 9); claims],
                priority: 0,
                ..Default::default()
            };
            count
        ];
        server
            .stub()
            .batch_try_consume(BatchTryConsumeRequest { requests })
            .await
    };
    assert_eq!(
        batch(1000, 2).await.unwrap().into_inner().answers.len(),
        1000
    );
    assert_invalid(
        &batch(1001, 1).await.unwrap_err(),
        "requests has 1001 entries",
    );
    assert_invalid(
        &batch(667, 3).await.unwrap_err(),
        "requests has 2001 claims",
    );

    let huge = Adjustment {
        key: "k".into(),
        tokens: i64::MIN,
        limit: limit(1.0, 1),
        ..Default::default()
    };
    for (adjustments, cause) in [
        (vec![], "adjustments is empty"),
        (vec![huge], "adjustments[0].tokens is past"),
    ] {
        assert_invalid(
            &server
                .stub()
                .adjust(AdjustRequest { adjustments })
                .await
                .unwrap_err(),
            cause,
        );
    }
    for (duration, cause) in [
        (None, "duration is unset"),
        (NEGATIVE, "duration is negative"),
    ] {
        let request = PauseRequest {
            key: "k".into(),
            duration,
            limit: limit(1.0, 1),
            ..Default::default()
        };
        assert_invalid(&server.stub().pause(request).await.unwrap_err(), cause);
    }
}

#[tokio::test(start_paused = true)]
async fn j11_a_bad_job_spec_fails_before_anything_runs() {
    let server = TestServer::start().await;
    let worker = server.worker(1, echo_after(0)).await;
    let negative_backoff = Some(RetryPolicy {
        backoff: NEGATIVE,
        ..Default::default()
    });
    for (spec, cause) in [
        (JobSpec::default(), "job.handler is empty"),
        (
            JobSpec {
                name: "n".repeat(1025),
                ..spec()
            },
            "job.name has 1025 bytes",
        ),
        (
            JobSpec {
                window: 1_000_001,
                ..spec()
            },
            "job.window has 1000001",
        ),
        (
            JobSpec {
                timeout: ms(0),
                ..spec()
            },
            "job.timeout is zero",
        ),
        (
            JobSpec {
                task_timeout: ms(0),
                ..spec()
            },
            "job.task_timeout is zero",
        ),
        (
            JobSpec {
                rate_limit: limit(0.0, 1),
                ..spec()
            },
            "job.rate_limit.rate is 0",
        ),
        (
            JobSpec {
                retry: negative_backoff,
                ..spec()
            },
            "job.retry.backoff is negative",
        ),
    ] {
        assert_invalid(&server.job(spec, items(1)).await.failed().await.1, cause);
    }
    let over_capacity = JobSpec {
        claims: vec![slow_claim("k", 1).with_tokens(2)],
        ..spec()
    };
    assert_eq!(
        code_and_reason(&server.job(over_capacity, items(1)).await.failed().await.1),
        "InvalidArgument EXCEEDS_CAPACITY"
    );
    assert!(worker.starts().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_job_message_out_of_order_or_too_large_ends_the_call_with_every_item_answered() {
    let server = TestServer::start().await;
    let message = |job, items| MapJobsRequest { job, items };
    for (requests, cause, answered) in [
        (vec![], "job is unset", 0),
        (vec![message(None, items(1))], "job is unset", 0),
        (
            vec![message(Some(spec()), items(1)); 2],
            "job is set in a later message",
            2,
        ),
        (
            vec![
                message(Some(spec()), items(1)),
                message(None, vec![item(blob(16 * MIB), &[])]),
            ],
            "cannot read",
            1,
        ),
    ] {
        let (_, status, results) = server
            .job_from_stream(stream::iter(requests))
            .await
            .failed()
            .await;
        assert_invalid(&status, cause);
        assert_eq!(results.len(), answered);
    }
}

#[tokio::test(start_paused = true)]
async fn a_bad_registration_gets_an_error_that_names_the_field() {
    let server = TestServer::start().await;
    let good = || Registration {
        handlers: vec!["h".into()],
        ..Default::default()
    };
    for (registration, cause) in [
        (Registration::default(), "registration.handlers is empty"),
        (
            Registration {
                handlers: vec![String::new()],
                ..good()
            },
            "registration.handlers[0] is empty",
        ),
        (
            Registration {
                slots: 100_001,
                ..good()
            },
            "registration.slots has 100001",
        ),
        (
            Registration {
                heartbeat_timeout: ms(0),
                ..good()
            },
            "registration.heartbeat_timeout is zero",
        ),
    ] {
        assert_invalid(
            &server
                .worker_with(registration, echo_after(0))
                .await
                .ended()
                .await
                .1
                .unwrap_err(),
            cause,
        );
    }
    let mut twice = server.worker(1, echo_after(0)).await;
    twice
        .send(WorkRequest {
            registration: Some(good()),
            ..Default::default()
        })
        .await;
    assert_invalid(
        &twice.ended().await.1.unwrap_err(),
        "registration is set in a later message",
    );
}

#[tokio::test(start_paused = true)]
async fn waiters_jobs_and_workers_are_bounded() {
    let server = TestServer::start_with(|options| {
        (options.max_waiters, options.max_jobs, options.max_workers) = (1, 1, 1)
    })
    .await;
    let _within = (
        server.acquire_many(&[slow_claim("k", 1)], 2).await,
        server.job(spec(), items(1)).await,
        server.worker(1, |_| Reply::Never).await,
    );
    for (status, flag) in [
        (
            failed_at(server.acquire(&[slow_claim("k", 1)]).await)
                .await
                .1,
            "--max-waiters",
        ),
        (
            server.job(spec(), items(1)).await.failed().await.1,
            "--max-jobs",
        ),
        (
            server
                .worker(1, echo_after(0))
                .await
                .ended()
                .await
                .1
                .unwrap_err(),
            "--max-workers",
        ),
    ] {
        assert_eq!(code_and_reason(&status), "ResourceExhausted SERVER_FULL");
        assert!(status.message().contains(flag), "{status}");
    }
}
