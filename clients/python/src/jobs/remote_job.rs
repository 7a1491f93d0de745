//! A job whose items run on other processes' workers.

use pyo3::prelude::*;

use super::{
    background::Background,
    input::{Input, ItemFields, extract_items},
    messages::{ResultFields, result_fields},
    spec::JobSpec,
};
use crate::{connection::Connection, operation::Operation};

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
                    events.push(result_fields(result));
                }
                Ok(())
            })
        });
        background.map(Self)
    }

    fn submit(&self, items: Vec<ItemFields<'_>>) -> PyResult<()> {
        self.0.controls()?.send(extract_items(items)?);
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
