//! The calls on stored jobs.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio_util::sync::CancellationToken;

use super::{
    format::{Control, encode},
    job::Job,
    monitor::Monitor,
    owner::{Owner, require_access},
    read::Reader,
    run::Runners,
    store::{Store, no_such_job},
    submit::{Submission, Submitter},
};
use crate::{
    engine::Engine,
    fault::{Fault, Reason},
    proto::{self, JobState, ReadResultsRequest},
    server::{
        access::{Access, Permissions},
        validate,
    },
    store::jobs::{JobRow, JobStorage, MAX_LISTED_BYTES, Parts, Schedule, Write, Written},
};

pub struct StoredJobs {
    store: Arc<Store>,
    engine: Arc<Engine>,
    access: Arc<Access>,
    runners: Arc<Runners>,
    max_store_bytes: u64,
    submitted_items: AtomicU64,
    is_stopping: CancellationToken,
}

pub struct Settings {
    pub retention: Duration,
    pub max_store_bytes: u64,
    pub max_running: usize,
    pub max_total_bytes: usize,
}

impl StoredJobs {
    /// No job runs unless [`Self::run`] is polled.
    pub fn new(
        storage: Box<dyn JobStorage>,
        engine: Arc<Engine>,
        access: Arc<Access>,
        settings: Settings,
    ) -> Self {
        let store = Arc::new(Store::new(storage, settings.retention));
        let runners = Runners::new(
            store.clone(),
            engine.clone(),
            access.clone(),
            settings.max_running,
            settings.max_total_bytes,
        );
        Self {
            store,
            engine,
            access,
            runners: Arc::new(runners),
            max_store_bytes: settings.max_store_bytes,
            submitted_items: AtomicU64::new(0),
            is_stopping: CancellationToken::new(),
        }
    }

    pub async fn run(&self) -> Infallible {
        super::run::supervise(self.runners.clone()).await
    }

    /// Sends the followers to another server.
    pub fn begin_shutdown(&self) {
        self.is_stopping.cancel();
    }

    /// Waits until the jobs that ran here have saved their results. The engine must be shutting down.
    pub async fn drained(&self) {
        self.runners.drained().await;
    }

    pub async fn close(&self) {
        self.store.close().await;
    }

    pub fn monitor(&self) -> Monitor<'_> {
        Monitor {
            runners: &self.runners,
            max_bytes: self.max_store_bytes,
            submitted_items: self.submitted_items.load(Relaxed),
        }
    }

    pub async fn submit(
        &self,
        caller: &Permissions<'_>,
        submission: &Submission,
    ) -> Result<proto::StoredJob, Fault> {
        let submitter = Submitter {
            store: &self.store,
            engine: &self.engine,
            caller,
            max_store_bytes: self.max_store_bytes,
        };
        let submitted = submitter.submit(submission).await;
        // Even a call that fails may have changed the job.
        self.runners.notify(submission.id());
        let (job, added) = submitted?;
        self.submitted_items.fetch_add(added, Relaxed);
        Ok(self.runners.describe(&job))
    }

    pub async fn get(&self, caller: &Permissions<'_>, id: &str) -> Result<proto::StoredJob, Fault> {
        Ok(self.runners.describe(&self.job(caller, id).await?))
    }

    /// Returns a page of jobs, and the next page's token.
    pub async fn list(
        &self,
        caller: &Permissions<'_>,
        page_token: &str,
        page_size: usize,
    ) -> Result<(Vec<proto::StoredJob>, String), Fault> {
        let before = match page_token {
            "" => u64::MAX,
            token => token.parse().map_err(|_| Fault::bad_page_token())?,
        };
        let owner = (!caller.is_admin()).then(|| caller.client_name());
        let mut rows = self.store.list(owner, before, page_size + 1).await?;
        let bytes: usize = rows.iter().map(|row| row.definition.value.len()).sum();
        let has_more = rows.len() > page_size || bytes >= MAX_LISTED_BYTES;
        rows.truncate(page_size);
        let last = rows.last().filter(|_| has_more).map(|row| row.key.number);
        let describe = |row| self.runners.describe_listed(row);
        let token = last.map(|number| number.to_string()).unwrap_or_default();
        Ok((rows.into_iter().map(describe).collect(), token))
    }

    pub async fn read(
        &self,
        caller: &Permissions<'_>,
        request: ReadResultsRequest,
    ) -> Result<Reader, Fault> {
        validate::job_id(&request.id)?;
        // This comes first, so that no change is missed.
        let follower = request.follow.then(|| self.store.follow(&request.id));
        let job = self.job(caller, &request.id).await?;
        let follow = follower.map(|follower| (follower, self.is_stopping.clone()));
        Reader::new(self.runners.clone(), job, &request, follow)
    }

    pub async fn stop(
        &self,
        caller: &Permissions<'_>,
        id: &str,
    ) -> Result<proto::StoredJob, Fault> {
        let stop = |job: &Job| {
            let is_running = job.state(self.store.now()) == JobState::Running;
            Ok(is_running.then(|| Control {
                is_stopped: true,
                stops: job.control.stops + 1,
                ..job.control.clone()
            }))
        };
        self.control(caller, id, "stopped", stop).await
    }

    pub async fn resume(
        &self,
        caller: &Permissions<'_>,
        id: &str,
        retry_failed: bool,
    ) -> Result<proto::StoredJob, Fault> {
        let resume = |job: &Job| {
            if !retry_failed && job.state(self.store.now()) != JobState::Stopped {
                return Ok(None);
            }
            let spec = validate::stored_job_spec(id, job.spec.clone())?;
            // The caller's own token is fine, so the error must not suggest otherwise.
            Owner::authorize(&self.access, &job.owner, &spec)
                .map_err(|fault| Fault::new(Reason::NotPermitted, fault.message))?;
            self.engine.limiter().check_claims(&spec.claims)?;
            Ok(Some(Control {
                is_stopped: false,
                resumes: job.control.resumes + 1,
                retry_rounds: job.control.retry_rounds + u64::from(retry_failed),
                started_at: self.store.now_micros(),
                ..job.control.clone()
            }))
        };
        self.control(caller, id, "resumed", resume).await
    }

    pub async fn delete(&self, caller: &Permissions<'_>, id: &str) -> Result<(), Fault> {
        let row = self.row(caller, id).await?;
        let deleted = self.store.delete(&row.key, Parts::default()).await;
        self.runners.notify(id);
        if !deleted? {
            return Err(no_such_job(id));
        }
        tracing::info!(
            job = id,
            client = caller.client_name(),
            "stored job deleted"
        );
        Ok(())
    }

    /// Replaces a job's control part with what `change` returns, if that is anything.
    async fn control(
        &self,
        caller: &Permissions<'_>,
        id: &str,
        done: &str,
        change: impl Fn(&Job) -> Result<Option<Control>, Fault>,
    ) -> Result<proto::StoredJob, Fault> {
        let mut job = self.job(caller, id).await?;
        // Each further round means that another call has stopped or resumed the job meanwhile.
        while let Some(mut control) = change(&job)? {
            control.changed_at = self.store.now_micros();
            let mut write = Write::new(&job.key, Schedule::Changed);
            write.expected.control = Some(job.stored.parts.control.clone());
            write.new.control = Some(encode(&control));
            let written = self.store.write(write).await;
            self.runners.notify(id);
            match written? {
                Written::Conflict(state) => job.update(state)?,
                Written::Done(state) => {
                    tracing::info!(job = id, client = caller.client_name(), "stored job {done}");
                    job.update(state)?;
                    break;
                }
                Written::KeyMismatch | Written::Full => return Err(no_such_job(id)),
            }
        }
        Ok(self.runners.describe(&job))
    }

    async fn job(&self, caller: &Permissions<'_>, id: &str) -> Result<Job, Fault> {
        Job::decode(self.row(caller, id).await?)
    }

    async fn row(&self, caller: &Permissions<'_>, id: &str) -> Result<JobRow, Fault> {
        validate::job_id(id)?;
        let row = self.store.row(id).await?.ok_or_else(|| no_such_job(id))?;
        require_access(caller, id, &row.definition.owner)?;
        Ok(row)
    }
}
