//! A job whose items run on other processes' workers.

use paceline::client::{self, IntoPayload, Item, PayloadError};
use pyo3::prelude::*;

use super::{
    background::Background,
    input::{Input, with_claims},
    messages::{self, FailureFields, Payload, failure_fields},
    spec::JobSpec,
};
use crate::{connection::Connection, operation::Operation};

/// An item's id, payload and claims, and why Python could not encode it, if so.
type ItemFields<'py> = (
    String,
    Option<Payload>,
    Vec<Bound<'py, PyAny>>,
    Option<String>,
);
/// An item's index, value, error, attempts and duration.
type ResultFields = (u64, Option<Payload>, Option<FailureFields>, u32, f64);

/// Such an item fails as invalid, but keeps its place in the order and counts as an error.
struct Unencodable(String);

impl IntoPayload for Unencodable {
    fn into_payload(self) -> Result<client::Payload, PayloadError> {
        Err(self.0.into())
    }
}

#[pyclass(frozen, module = "paceline._native")]
pub struct RemoteJob(Background<ResultFields, Input>);

#[pymethods]
impl RemoteJob {
    #[new]
    fn new(py: Python<'_>, connection: &Connection, spec: JobSpec<'_>) -> PyResult<Self> {
        let (input, items) = Input::new();
        let background = Background::start(py, connection, input, |client, events| {
            let job = spec.into_job(&client)?;
            Ok(async move {
                // A wrong address fails at once, where a job alone would retry it for a minute.
                client.probe().await?;
                let mut results = job.map_stream(items);
                while let Some(result) = results.next().await.transpose()? {
                    let (value, error) = match result.outcome {
                        Ok(value) => (messages::from_client(value), None),
                        Err(error) => (None, Some(failure_fields(error))),
                    };
                    let duration = result.duration.as_secs_f64();
                    events.push((result.index, value, error, result.attempts, duration));
                }
                Ok(())
            })
        });
        background.map(Self)
    }

    fn submit(&self, items: Vec<ItemFields<'_>>) -> PyResult<()> {
        let item = |(id, payload, claims, problem): ItemFields<'_>| {
            let item = match problem {
                Some(problem) => Item::new(Unencodable(problem)),
                None => Item::new(messages::to_client(payload)),
            };
            with_claims(item.id(id), &claims)
        };
        let items = items.into_iter().map(item).collect::<PyResult<_>>()?;
        self.0.controls()?.send(items);
        Ok(())
    }

    fn end_input(&self) -> PyResult<()> {
        self.0.controls().map(Input::end)
    }

    fn receive(&self, py: Python<'_>) -> PyResult<Operation> {
        self.0.receive(py)
    }

    fn close(&self) {
        self.0.close();
    }
}
