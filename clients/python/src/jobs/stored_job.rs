//! The calls on a stored job, and the reading of its results.

use std::{
    mem,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use futures_util::Stream;
use paceline::{
    Reason,
    client::{self, Error, JobStatus, Payload},
};
use pyo3::prelude::*;
use tokio::sync::Mutex;

use super::messages::result_fields;
use crate::{connection::Connection, operation::Operation, process_local::ProcessLocal};

/// It keeps nothing of a session, so it works in a forked child as its connection does.
#[pyclass(frozen, module = "paceline._native")]
pub struct StoredJob {
    connection: Py<Connection>,
    #[pyo3(get)]
    id: String,
}

impl StoredJob {
    fn call<T, F>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(client::StoredJob<Payload>) -> F + Send + 'static,
    ) -> PyResult<Operation>
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
        F: Future<Output = Result<T, Error>> + Send,
    {
        let id = self.id.clone();
        self.connection.get().call(py, |session| async move {
            session.probe_once().await?;
            call(session.client.stored_job(id)).await
        })
    }
}

#[pymethods]
impl StoredJob {
    #[new]
    fn new(connection: Py<Connection>, id: String) -> Self {
        Self { connection, id }
    }

    #[staticmethod]
    fn list(py: Python<'_>, connection: &Connection) -> PyResult<Operation> {
        connection.call(py, |session| async move {
            session.probe_once().await?;
            let jobs = session.client.stored_jobs().await?;
            Ok(jobs.into_iter().map(status_fields).collect::<Vec<_>>())
        })
    }

    fn status(&self, py: Python<'_>) -> PyResult<Operation> {
        self.call(py, async |job| job.status().await.map(status_fields))
    }

    fn stop(&self, py: Python<'_>) -> PyResult<Operation> {
        self.call(py, async |job| job.stop().await.map(status_fields))
    }

    fn resume(&self, py: Python<'_>, retry_failed: bool) -> PyResult<Operation> {
        self.call(py, async move |job| {
            let resume = job.resume().retry_failed(retry_failed);
            resume.await.map(status_fields)
        })
    }

    fn delete(&self, py: Python<'_>) -> PyResult<Operation> {
        self.call(py, async |job| job.delete().await.map(|()| None::<bool>))
    }

    fn results(
        &self,
        py: Python<'_>,
        follow: bool,
        ordered: bool,
        cursor: String,
    ) -> PyResult<ResultReader> {
        let session = self.connection.get().session(py)?;
        let results = session.client.stored_job(&self.id).results();
        let results = results.follow(follow).ordered(ordered).after(cursor);
        Ok(ResultReader {
            connection: self.connection.clone_ref(py),
            results: ProcessLocal::new(Arc::new(Mutex::new(results))),
        })
    }
}

/// It reads only when Python asks, so a slow reader's results stay on the server. Dropping it
/// cancels its call.
#[pyclass(frozen, module = "paceline._native")]
pub struct ResultReader {
    connection: Py<Connection>,
    results: ProcessLocal<Arc<Mutex<client::StoredResults<'static, Payload>>>>,
}

#[pymethods]
impl ResultReader {
    /// The operation returns the results that arrived together, each with its item's id and the
    /// cursor after it. At the end there are none.
    fn next_batch(&self, py: Python<'_>) -> PyResult<Operation> {
        let results = self.results.require("read of results")?.clone();
        self.connection.get().call(py, |session| async move {
            session.probe_once().await?;
            let mut results = results.lock().await;
            let mut batch = Vec::new();
            while (batch.is_empty() || results.size_hint().0 > 0)
                && let Some(result) = results.next().await
            {
                let mut result = result?;
                let id = mem::take(&mut result.id);
                batch.push((result_fields(result), id, results.cursor()));
            }
            Ok(batch)
        })
    }
}

/// The fields of `paceline.JobStatus`, as a dict. Times are in seconds since the epoch.
#[derive(IntoPyObject)]
pub struct StatusFields {
    id: String,
    handler: String,
    name: String,
    state: String,
    stop_reason: Option<&'static str>,
    received: u64,
    total: Option<u64>,
    succeeded: u64,
    failed: u64,
    running: u32,
    retries: u64,
    waiting_for: Option<String>,
    other_handlers: Vec<String>,
    created_at: f64,
    expires_at: Option<f64>,
}

pub fn status_fields(status: JobStatus) -> StatusFields {
    let progress = status.progress;
    StatusFields {
        id: status.id,
        handler: status.handler,
        name: status.name,
        state: format!("{:?}", status.state).to_lowercase(),
        stop_reason: status.stop_reason.map(Reason::as_str),
        received: status.received,
        total: progress.total,
        succeeded: progress.succeeded,
        failed: progress.failed,
        running: progress.running,
        retries: progress.retries,
        waiting_for: (progress.waiting_for).map(|wait| format!("{wait:?}").to_lowercase()),
        other_handlers: progress.other_handlers,
        created_at: timestamp(status.created_at),
        expires_at: status.expires_at.map(timestamp),
    }
}

fn timestamp(time: SystemTime) -> f64 {
    let since_epoch = time.duration_since(UNIX_EPOCH);
    since_epoch.unwrap_or_default().as_secs_f64()
}
