//! Submits a stored job, whose items Python reads.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use futures_util::{StreamExt, stream};
use paceline::client::Error;
use pyo3::prelude::*;

use super::{
    background::Background,
    input::{Input, ItemFields, extract_items},
    spec::JobSpec,
    stored_job::{StatusFields, status_fields},
};
use crate::{connection::Connection, operation::Operation};

/// Its first event says that the job exists. Each later one says that an item has left the queue,
/// which is how Python bounds the queue. Only the last of a submit that succeeds has the job's status.
#[pyclass(frozen, module = "paceline._native")]
pub struct Submission(Background<Option<StatusFields>, Controls>);

struct Controls {
    input: Input,
    /// The queue also ends when it is dropped, which must not complete the job's input.
    is_complete: Arc<AtomicBool>,
}

#[pymethods]
impl Submission {
    #[new]
    fn new(
        py: Python<'_>,
        connection: &Connection,
        spec: JobSpec<'_>,
        id: String,
    ) -> PyResult<Self> {
        let session = connection.session(py)?;
        let (input, items) = Input::new();
        let is_complete = Arc::new(AtomicBool::new(false));
        let controls = Controls {
            input,
            is_complete: is_complete.clone(),
        };
        let background = Background::start(py, connection, controls, |client, events| {
            let job = spec.into_job(&client)?;
            Ok(async move {
                session.probe_once().await?;
                // An error of `None` is the input's own, which Python has already.
                let ending = stream::once(async { is_complete.load(SeqCst) })
                    .filter_map(async |is_complete| (!is_complete).then_some(Err(None::<Error>)));
                let items = items.inspect(|_| events.push(None)).map(Ok).chain(ending);
                let mut last_status = None;
                let submit = job.try_submit_stream(items).id(id).on_progress(|status| {
                    if last_status.replace(status.clone()).is_none() {
                        events.push(None);
                    }
                });
                match submit.await {
                    Ok(_) => events.push(last_status.map(status_fields)),
                    Err(Some(error)) => return Err(error),
                    Err(None) => {}
                }
                Ok(())
            })
        });
        background.map(Self)
    }

    /// Queues items. Returns false if the submission has failed, and `receive` then says why.
    fn submit(&self, items: Vec<ItemFields<'_>>) -> PyResult<bool> {
        Ok(self.0.controls()?.input.send(extract_items(items)?))
    }

    /// The queued items are stored either way, but only `is_complete` says that they are the last.
    fn end_input(&self, is_complete: bool) -> PyResult<()> {
        let controls = self.0.controls()?;
        controls.is_complete.store(is_complete, SeqCst);
        controls.input.end();
        Ok(())
    }

    fn receive(&self, py: Python<'_>) -> PyResult<Operation> {
        self.0.receive(py)
    }

    fn close(&self) {
        self.0.close();
    }
}
