//! The MapJobs stream, which carries a job's items in and its results out.

use std::{future::pending, sync::Arc, time::Duration};

use tokio::time::{Instant, timeout_at};

use super::{
    requests::{Credentials, Requests},
    stream::{Outgoing, StreamHandler},
};
use crate::{
    dispatch::{ReceivedItem, ResultBatch},
    engine::{Engine, JobHandle, JobInput},
    fault::Fault,
    proto::{self, MapJobsRequest, MapJobsResponse},
    server::{
        access::Permissions,
        client_usage::Resource,
        endpoints::intake::{Kind, WorkerCheck},
        validate,
    },
};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

pub struct JobStream {
    job: JobHandle,
    progress_due: Instant,
    /// How long to let results accumulate before the next message.
    send_delay: Duration,
}

impl StreamHandler for JobStream {
    type Request = MapJobsRequest;
    type Response = MapJobsResponse;

    const RESOURCE: Resource = Resource::Job;
    const FIRST_MESSAGE: Kind = Kind::NewJob;

    fn open(
        engine: &Arc<Engine>,
        first: Option<MapJobsRequest>,
        mut remaining: Requests<MapJobsRequest>,
        credentials: Credentials,
    ) -> Result<(Self, impl Future<Output = ()> + Send + 'static), Fault> {
        let MapJobsRequest {
            job: Some(spec),
            items,
        } = first.unwrap_or_default()
        else {
            return Err(Fault::invalid(
                "job is unset: the first message must have it, with a handler",
            ));
        };
        let spec = validate::job_spec(spec).map_err(|fault| fault.within("job"))?;
        // A private job reaches only its own workers, so it needs no `submit` scope.
        let public_handler = spec.pairing.is_none().then(|| spec.handler.clone());
        let claims = spec.claims.clone();
        let authorize = move |permissions: &Permissions<'_>| {
            (public_handler.iter())
                .try_for_each(|handler| permissions.require_submit(handler))
                .and(permissions.require_claims(&claims))
        };
        let permissions = credentials.authenticate()?;
        authorize(&permissions)?;
        let job = engine.open_job(spec)?;
        remaining.set_worker_check(WorkerCheck::new(job.input(), job.spec().clone()));
        let input = job.input();
        input.report_total_bytes(remaining.intake().job_bytes());
        input.push(validate_items(items, &permissions));
        let reader = async move {
            let read = async {
                read_items(&input, remaining, &credentials).await;
                pending().await
            };
            let denied = credentials.wait_for_denial(|permissions| {
                authorize(permissions)?;
                if let Some(check) = permissions.claims_check() {
                    input.revoke(check);
                }
                Ok(())
            });
            tokio::select! {
                biased;
                fault = denied => input.abort(fault, Vec::new()),
                () = read => {}
            }
        };
        Ok((
            Self {
                job,
                progress_due: Instant::now(),
                send_delay: Duration::ZERO,
            },
            reader,
        ))
    }

    async fn next(&mut self) -> Outgoing<MapJobsResponse> {
        if !self.send_delay.is_zero() {
            tokio::time::sleep(self.send_delay).await;
        }
        let mut batch = None;
        if Instant::now() < self.progress_due {
            batch = timeout_at(self.progress_due, self.job.next_batch(false))
                .await
                .ok();
        }
        let ResultBatch {
            results,
            progress,
            end_status,
            delay,
        } = match batch {
            Some(batch) => batch,
            None => {
                self.progress_due = Instant::now() + PROGRESS_INTERVAL;
                self.job.next_batch(true).await
            }
        };
        self.send_delay = delay;
        (MapJobsResponse { results, progress }, end_status)
    }
}

async fn read_items(
    input: &JobInput,
    mut requests: Requests<MapJobsRequest>,
    credentials: &Credentials,
) {
    loop {
        requests.hold_back(input.room()).await;
        let MapJobsRequest { job, items } = match requests.read(Kind::Items).await {
            Ok(Some(request)) => request,
            Ok(None) => return input.end(),
            Err(fault) => return input.abort(fault, Vec::new()),
        };
        let items = match credentials.authenticate() {
            Ok(permissions) => validate_items(items, &permissions),
            Err(fault) => {
                return input.abort(fault, items.into_iter().map(validate::item).collect());
            }
        };
        if job.is_some() {
            let fault =
                Fault::invalid("job is set in a later message: send it in the first one only");
            return input.abort(fault, items);
        }
        input.push(items);
    }
}

fn validate_items(items: Vec<proto::Item>, permissions: &Permissions<'_>) -> Vec<ReceivedItem> {
    let validate_one = |item| validate::permitted_item(item, |it| permissions.require_claims(it));
    items.into_iter().map(validate_one).collect()
}
