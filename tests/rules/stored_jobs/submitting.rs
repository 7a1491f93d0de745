//! Submitting, and what a restart keeps.

use super::support::*;

fn part(all: &[Item], range: std::ops::Range<usize>, more: bool) -> SubmitJobRequest {
    SubmitJobRequest {
        offset: range.start as u64,
        more,
        ..request("j", spec(), all[range].to_vec())
    }
}

#[tokio::test(start_paused = true)]
async fn s1_only_the_items_without_a_saved_result_run_after_a_crash() {
    let jobs = Fixture::start().await;
    jobs.submit(spec(), items(600)).await;
    let all_but_two = |task: &Task| match task.index {
        3 | 300 | 500.. => Reply::Never,
        _ => Reply::value(1, task.payload.clone()),
    };
    let _worker = jobs.server.worker(50, all_but_two).await;
    sleep(1000).await;
    let before = jobs.read(results("", false)).await.unwrap();
    assert_eq!(before.results.len(), 498);

    let jobs = jobs.crash().await;
    let worker = jobs.server.worker(1, echo_after(1)).await;
    let after = jobs.follow(false).await;
    assert_eq!(after.results[..498], before.results);
    assert_eq!(after.sorted_indexes(), Vec::from_iter(0..600));
    assert_eq!(
        indexes_run(&worker),
        Vec::from_iter([3, 300].into_iter().chain(500..600))
    );
    let task = &worker.log().tasks[0];
    assert_eq!((task.job_id.as_str(), task.attempt), ("j", 1));
}

#[tokio::test(start_paused = true)]
async fn s2_any_overlap_is_compared_and_skipped() {
    let (jobs, all) = (Fixture::start().await, items(5000));
    let worker = jobs.server.worker(500, echo_after(1)).await;
    for (range, received) in [
        (0..1500, 1500),
        (1000..2600, 2600),
        (7..9, 2600),
        (0..5000, 5000),
    ] {
        let progress = jobs
            .send(part(&all, range, true))
            .await
            .unwrap()
            .progress
            .unwrap();
        assert_eq!(
            (progress.received, progress.input_complete),
            (received, false)
        );
        sleep(3000).await;
    }
    assert_eq!(jobs.job().await.state(), JobState::Running);
    let done = jobs.send(part(&all, 5000..5000, false)).await.unwrap();
    assert_eq!(done.state(), JobState::Done);
    assert_eq!(jobs.send(part(&all, 0..5000, true)).await.unwrap(), done);

    let values = jobs
        .follow(true)
        .await
        .results
        .into_iter()
        .map(|it| it.outcome.unwrap());
    assert!(
        values.eq(all
            .into_iter()
            .map(|it| item_result::Outcome::Value(it.payload.unwrap())))
    );
    assert_eq!(worker.starts().len(), 5000);
}

#[tokio::test(start_paused = true)]
async fn s2_a_clash_a_gap_and_late_items_change_nothing() {
    let (jobs, all) = (Fixture::start().await, items(3000));
    jobs.send(part(&all, 0..2000, true)).await.unwrap();
    let mut changed = all.clone();
    changed[1999].id = "other".into();
    let clash = jobs.send(part(&changed, 0..3000, false)).await.unwrap_err();
    assert_eq!(code_and_reason(&clash), "AlreadyExists JOB_EXISTS");
    assert!(clash.message().contains("index 1999"), "{clash}");
    let other_spec = JobSpec {
        priority: 1,
        ..spec()
    };
    let clash = jobs
        .send(request("j", other_spec, vec![]))
        .await
        .unwrap_err();
    assert_eq!(code_and_reason(&clash), "AlreadyExists JOB_EXISTS");
    assert!(clash.message().contains("its priority differs"), "{clash}");
    for offset in [2001, u64::MAX] {
        let gap = SubmitJobRequest {
            offset,
            ..part(&all, 0..5, false)
        };
        assert_eq!(
            failure(jobs.send(gap).await),
            "InvalidArgument INVALID_REQUEST"
        );
    }
    let progress = jobs.progress().await;
    assert_eq!((progress.received, progress.input_complete), (2000, false));

    let without_spec = SubmitJobRequest {
        job: None,
        ..part(&all, 2000..2500, false)
    };
    jobs.send(without_spec).await.unwrap();
    assert_eq!(
        failure(jobs.send(part(&all, 0..2501, false)).await),
        "InvalidArgument INVALID_REQUEST"
    );
    assert_eq!(jobs.progress().await.received, 2500);
}

#[tokio::test(start_paused = true)]
async fn s2_an_id_is_any_text_of_up_to_128_bytes() {
    let jobs = Fixture::start().await;
    let submit = |id: &str| jobs.send(request(id, spec(), Vec::new()));
    for id in [
        "../x",
        "'; DROP TABLE jobs; --",
        "a\0b",
        "a",
        &"é".repeat(64),
    ] {
        assert_eq!(submit(id).await.unwrap().state(), JobState::Done);
        assert_eq!(jobs.get(id).await.unwrap().id, id);
    }
    assert_eq!(
        failure(submit(&"x".repeat(129)).await),
        "InvalidArgument INVALID_REQUEST"
    );
    assert_ne!(submit("").await.unwrap().id, submit("").await.unwrap().id);
    assert_eq!(failure(jobs.get("b").await), "NotFound NO_SUCH_JOB");
}

#[tokio::test(start_paused = true)]
async fn s3_j11_an_invalid_spec_creates_nothing_and_an_invalid_item_fails_alone() {
    let jobs = Fixture::start().await;
    let private = JobSpec {
        pairing_token: vec![1; 16],
        ..spec()
    };
    let without_limit = JobSpec {
        claims: vec![limited("k", "")],
        ..spec()
    };
    for (spec, expected) in [
        (Some(private), "InvalidArgument INVALID_REQUEST"),
        (Some(JobSpec::default()), "InvalidArgument INVALID_REQUEST"),
        (None, "InvalidArgument INVALID_REQUEST"),
        (Some(without_limit), "NotFound NO_LIMIT"),
    ] {
        let request = SubmitJobRequest {
            job: spec,
            ..part(&items(1), 0..1, false)
        };
        assert_eq!(failure(jobs.send(request).await), expected);
    }
    assert_eq!(failure(jobs.get("j").await), "NotFound NO_SUCH_JOB");

    let too_many_tokens = claim("k", 1.0, 1).with_tokens(2);
    let all = vec![
        item(blob(5 * MIB), &[]),
        item(text(1), &[too_many_tokens]),
        item(text(2), &[]),
    ];
    jobs.submit(spec(), all).await;
    let _worker = jobs.server.worker(1, echo_after(1)).await;
    let kinds: Vec<_> = jobs
        .follow(true)
        .await
        .results
        .iter()
        .map(ResultExt::kind)
        .collect();
    assert_eq!(
        kinds,
        [Some(ErrorKind::Invalid), Some(ErrorKind::Invalid), None]
    );
}
