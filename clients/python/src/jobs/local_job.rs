//! A private job, together with its only worker. An item has no payload: its id is its
//! index in Python's input.

use std::{
    mem,
    sync::{Arc, Mutex},
};

use paceline::client::{self, Item, ItemErrorKind, Payload, TaskError};
use pyo3::prelude::*;

use super::{
    attempts::Attempts,
    background::Background,
    input::{Input, with_claims},
    messages::{FailureFields, classify, failure_fields},
    spec::JobSpec,
};
use crate::{
    connection::Connection,
    operation::Operation,
    runtime::{Runtime, lock},
};

#[derive(IntoPyObject)]
enum Event {
    /// The item with this index may start an attempt.
    Start(u64),
    /// The server failed the item itself, as it does after too many throttles.
    Failed(u64, FailureFields),
}

#[pyclass(frozen, module = "paceline._native")]
pub struct LocalJob {
    background: Background<Event, (Input, Arc<Attempts>)>,
    /// The items whose success has not been sent yet. It is locked only with the GIL held.
    succeeded: Mutex<Vec<u64>>,
    successes_per_batch: usize,
}

#[pymethods]
impl LocalJob {
    #[new]
    fn new(
        py: Python<'_>,
        connection: &Connection,
        spec: JobSpec<'_>,
        pairing_token: &[u8],
        slots: u32,
        successes_per_batch: usize,
    ) -> PyResult<Self> {
        let ((input, items), attempts) = (Input::new(), Arc::new(Attempts::default()));
        let controls = (input, attempts.clone());
        let background = Background::start(py, connection, controls, |client, events| {
            let starts = events.clone();
            let worker = client::Worker::new(&client)
                .name(&spec.name)
                .slots(slots)
                .pairing_token(pairing_token)
                .handler(&spec.handler, move |_: Payload, task| {
                    let (index, starts) = (index_of(task.item_id()), starts.clone());
                    attempts.start(index, task, move || starts.push(Event::Start(index)))
                });
            let job = spec.into_job(&client)?.pairing_token(pairing_token);
            let run_job = async move {
                let mut results = job.map_stream(items);
                while let Some(result) = results.next().await.transpose()? {
                    // Python knows of its own failures, and the job's error covers aborted items.
                    if let Err(error) = result.outcome
                        && !matches!(error.kind, ItemErrorKind::Failed | ItemErrorKind::Aborted)
                    {
                        events.push(Event::Failed(index_of(&result.id), failure_fields(error)));
                    }
                }
                Ok(())
            };
            Ok(async move {
                // A wrong address fails at once, where a job alone would retry it for a minute.
                client.probe().await?;
                tokio::select! {
                    ending = run_job => ending,
                    ending = worker.run() => ending,
                }
            })
        })?;
        Ok(Self {
            background,
            succeeded: Mutex::default(),
            successes_per_batch,
        })
    }

    /// Sends items, with the claims of each if `claims` is not empty.
    fn submit(&self, indexes: Vec<u64>, claims: Vec<Vec<Bound<'_, PyAny>>>) -> PyResult<()> {
        let mut claims = claims.into_iter();
        let item = |index: u64| {
            let item = Item::new(Payload::Empty).id(index.to_string());
            with_claims(item, &claims.next().unwrap_or_default())
        };
        let items = indexes.into_iter().map(item).collect::<PyResult<_>>()?;
        self.background.controls()?.0.send(items);
        Ok(())
    }

    fn end_input(&self) -> PyResult<()> {
        self.background.controls()?.0.end();
        Ok(())
    }

    fn succeed(&self, py: Python<'_>, index: u64) -> PyResult<()> {
        let mut succeeded = lock(&self.succeeded);
        succeeded.push(index);
        if succeeded.len() < self.successes_per_batch {
            return Ok(());
        }
        drop(succeeded);
        self.send_successes(py)
    }

    fn send_successes(&self, py: Python<'_>) -> PyResult<()> {
        let succeeded = mem::take(&mut *lock(&self.succeeded));
        if succeeded.is_empty() {
            return Ok(());
        }
        let attempts = self.background.controls()?.1.clone();
        // Each wake-up from outside the runtime is a system call, so one task makes them all.
        Runtime::get(py)?.spawn(async move {
            for index in succeeded {
                attempts.answer(index, Ok(Payload::Empty));
            }
        });
        Ok(())
    }

    /// The server learns nothing about the exception.
    fn fail(&self, index: u64, is_permanent: bool, retry_after: Option<f64>) -> PyResult<()> {
        let error = classify(TaskError::new("Error", ""), is_permanent, retry_after);
        self.background.controls()?.1.answer(index, Err(error));
        Ok(())
    }

    fn adjust(&self, index: u64, key: String, tokens: i64) -> PyResult<()> {
        self.background.controls()?.1.adjust(index, key, tokens);
        Ok(())
    }

    fn receive(&self, py: Python<'_>) -> PyResult<Operation> {
        self.background.receive(py)
    }

    fn close(&self) {
        self.background.close();
    }
}

fn index_of(item_id: &str) -> u64 {
    item_id
        .parse()
        .expect("only this job's items reach its worker")
}
