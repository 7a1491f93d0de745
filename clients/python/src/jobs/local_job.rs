//! A private job, together with its only worker. Its items have no payload, only a number that
//! Python chose as their id.

use std::sync::Arc;

use paceline::client::{self, Item, ItemErrorKind, Payload, TaskError};
use pyo3::prelude::*;

use super::{
    attempts::Attempts,
    background::Background,
    input::{Input, with_claims},
    messages::{FailureFields, classify, failure_fields},
    spec::JobSpec,
};
use crate::{connection::Connection, operation::Operation};

#[derive(IntoPyObject)]
enum Event {
    /// The item with this number may start an attempt.
    Start(u64),
    /// The server failed the item itself, as it does after too many throttles.
    Failed(u64, FailureFields),
}

#[pyclass(frozen, module = "paceline._native")]
pub struct LocalJob(Background<Event, (Input, Arc<Attempts>)>);

#[pymethods]
impl LocalJob {
    #[new]
    fn new(
        py: Python<'_>,
        connection: &Connection,
        spec: JobSpec<'_>,
        pairing_token: &[u8],
        slots: u32,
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
                    let (number, starts) = (number_of(task.item_id()), starts.clone());
                    attempts.start(number, task, move || starts.push(Event::Start(number)))
                });
            let job = spec.into_job(&client)?.pairing_token(pairing_token);
            let run_job = async move {
                let mut results = job.map_stream(items);
                while let Some(result) = results.next().await.transpose()? {
                    // Python knows of its own failures, and the job's error covers aborted items.
                    if let Err(error) = result.outcome
                        && !matches!(error.kind, ItemErrorKind::Failed | ItemErrorKind::Aborted)
                    {
                        events.push(Event::Failed(number_of(&result.id), failure_fields(error)));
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
        Ok(Self(background))
    }

    /// Sends items, with the claims of each if `claims` is not empty.
    fn submit(&self, numbers: Vec<u64>, claims: Vec<Vec<Bound<'_, PyAny>>>) -> PyResult<()> {
        let mut claims = claims.into_iter();
        let item = |number: u64| {
            let item = Item::new(Payload::Empty).id(number.to_string());
            with_claims(item, &claims.next().unwrap_or_default())
        };
        let items = numbers.into_iter().map(item).collect::<PyResult<_>>()?;
        self.0.controls()?.0.send(items);
        Ok(())
    }

    fn end_input(&self) -> PyResult<()> {
        self.0.controls()?.0.end();
        Ok(())
    }

    fn succeed(&self, number: u64) -> PyResult<()> {
        self.0.controls()?.1.answer(number, Ok(Payload::Empty));
        Ok(())
    }

    /// The server learns nothing about the exception.
    fn fail(&self, number: u64, is_permanent: bool, retry_after: Option<f64>) -> PyResult<()> {
        let error = classify(TaskError::new("Error", ""), is_permanent, retry_after);
        self.0.controls()?.1.answer(number, Err(error));
        Ok(())
    }

    fn adjust(&self, number: u64, key: String, tokens: i64) -> PyResult<()> {
        self.0.controls()?.1.adjust(number, key, tokens);
        Ok(())
    }

    fn receive(&self, py: Python<'_>) -> PyResult<Operation> {
        self.0.receive(py)
    }

    fn close(&self) {
        self.0.close();
    }
}

fn number_of(item_id: &str) -> u64 {
    item_id
        .parse()
        .expect("only this job's items reach its worker")
}
