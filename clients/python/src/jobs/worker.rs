//! A worker whose handlers are Python functions.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use paceline::client::{self, Task, TaskError};
use pyo3::prelude::*;
use tokio_util::sync::CancellationToken;

use super::{
    attempts::{Answer, Attempts},
    background::{Background, Events},
    messages::{self, Payload, classify},
};
use crate::{claims::duration, connection::Connection, operation::Operation};

/// A cancelled handler keeps its slot until it ends, for as long as the server allows.
const CANCEL_GRACE: Duration = Duration::from_secs(5);

#[derive(IntoPyObject)]
enum Event {
    /// An attempt's key, its handler's position, its payload, its item's id and its number.
    Start(u64, usize, Option<Payload>, String, u32),
    /// The attempt with this key is cancelled.
    Cancel(u64),
    /// The server could not be reached at the start, for this reason.
    Unreachable(String),
}

#[derive(Default)]
struct Controls {
    attempts: Attempts,
    /// The server's task ids are valid for one connection only, so attempts get keys of their own.
    next_key: AtomicU64,
    drain: CancellationToken,
}

#[pyclass(frozen, module = "paceline._native")]
pub struct Worker(Background<Event, Arc<Controls>>);

#[pymethods]
impl Worker {
    #[new]
    fn new(
        py: Python<'_>,
        connection: &Connection,
        handlers: Vec<String>,
        slots: u32,
        name: String,
        heartbeat_timeout: Option<f64>,
    ) -> PyResult<Self> {
        let controls = Arc::new(Controls::default());
        let background = Background::start(py, connection, controls.clone(), |client, events| {
            let mut worker = client::Worker::new(&client)
                .slots(slots)
                .name(name)
                .cancel_grace(CANCEL_GRACE);
            if let Some(timeout) = heartbeat_timeout {
                worker = worker.heartbeat_timeout(duration(timeout));
            }
            for (position, handler) in handlers.into_iter().enumerate() {
                let (controls, events) = (controls.clone(), events.clone());
                worker = worker.handler(handler, move |payload, task| {
                    run_attempt(controls.clone(), events.clone(), position, payload, task)
                });
            }
            Ok(async move {
                if let Some(Err(error)) = controls.drain.run_until_cancelled(client.probe()).await {
                    events.push(Event::Unreachable(error.to_string()));
                }
                worker.run_until(controls.drain.cancelled()).await
            })
        });
        background.map(Self)
    }

    fn succeed(&self, key: u64, value: Option<Payload>) -> PyResult<()> {
        (self.0.controls()?.attempts).answer(key, Ok(messages::to_client(value)));
        Ok(())
    }

    fn fail(
        &self,
        key: u64,
        error_type: String,
        message: String,
        is_permanent: bool,
        retry_after: Option<f64>,
    ) -> PyResult<()> {
        let error = classify(
            TaskError::new(error_type, message),
            is_permanent,
            retry_after,
        );
        self.0.controls()?.attempts.answer(key, Err(error));
        Ok(())
    }

    fn adjust(&self, key: u64, bucket: String, tokens: i64) -> PyResult<()> {
        self.0.controls()?.attempts.adjust(key, bucket, tokens);
        Ok(())
    }

    /// Stops taking tasks. The events end once the running ones are answered.
    fn drain(&self) -> PyResult<()> {
        self.0.controls()?.drain.cancel();
        Ok(())
    }

    fn receive(&self, py: Python<'_>) -> PyResult<Operation> {
        self.0.receive(py)
    }

    fn close(&self) {
        self.0.close();
    }
}

async fn run_attempt(
    controls: Arc<Controls>,
    events: Arc<Events<Event>>,
    handler: usize,
    payload: client::Payload,
    task: Task,
) -> Answer {
    let key = controls.next_key.fetch_add(1, Relaxed);
    let (payload, item_id) = (messages::from_client(payload), task.item_id().to_owned());
    let start = Event::Start(key, handler, payload, item_id, task.attempt());
    let mut answer = pin!((controls.attempts).start(key, task.clone(), || events.push(start)));
    tokio::select! {
        biased;
        answer = &mut answer => return answer,
        () = task.cancelled() => events.push(Event::Cancel(key)),
    }
    answer.await
}
