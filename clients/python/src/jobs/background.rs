//! A task that runs without Python, and the events that it queues for Python to receive.

use std::{
    mem,
    panic::AssertUnwindSafe,
    sync::{Arc, Mutex},
};

use futures_util::FutureExt;
use paceline::client::{self, Client};
use pyo3::prelude::*;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    connection::Connection,
    errors,
    operation::Operation,
    process_local::ProcessLocal,
    runtime::{Runtime, lock},
};

/// The queue needs no bound of its own: a worker's slots, or how far Python reads a job's input
/// ahead, bound its events.
pub struct Events<E> {
    queue: Mutex<Queue<E>>,
    changed: Notify,
}

struct Queue<E> {
    events: Vec<E>,
    ending: Option<PyResult<()>>,
}

impl<E> Events<E> {
    pub fn push(&self, event: E) {
        let mut queue = lock(&self.queue);
        queue.events.push(event);
        if queue.events.len() == 1 {
            self.changed.notify_one();
        }
    }

    fn end(&self, ending: PyResult<()>) {
        lock(&self.queue).ending.get_or_insert(ending);
        self.changed.notify_one();
    }

    /// Returns every queued event, or how the task ended once there are no more.
    async fn next_batch(&self) -> PyResult<Option<Vec<E>>> {
        loop {
            {
                let mut queue = lock(&self.queue);
                if !queue.events.is_empty() {
                    return Ok(Some(mem::take(&mut queue.events)));
                }
                if let Some(ending) = &mut queue.ending {
                    return mem::replace(ending, Ok(())).map(|()| None);
                }
            }
            self.changed.notified().await;
        }
    }
}

/// A running task with events of type `E`, and the `controls` through which Python steers it.
pub struct Background<E, C>(ProcessLocal<Running<E, C>>);

struct Running<E, C> {
    events: Arc<Events<E>>,
    controls: C,
    task: AbortOnDropHandle<()>,
}

impl<E, C> Background<E, C>
where
    E: for<'py> IntoPyObject<'py> + Send + 'static,
{
    /// Starts the future that `build` returns. It fails if the connection is closed meanwhile.
    pub fn start<F>(
        py: Python<'_>,
        connection: &Connection,
        controls: C,
        build: impl FnOnce(Client, Arc<Events<E>>) -> PyResult<F>,
    ) -> PyResult<Self>
    where
        F: Future<Output = Result<(), client::Error>> + Send + 'static,
    {
        let session = connection.session(py)?;
        let events = Arc::new(Events {
            queue: Mutex::new(Queue {
                events: Vec::new(),
                ending: None,
            }),
            changed: Notify::new(),
        });
        let future = AssertUnwindSafe(build(session.client.clone(), events.clone())?);
        let sender = events.clone();
        let task = Runtime::get(py)?.spawn(async move {
            let ending = session.closed.run_until_cancelled(future.catch_unwind());
            sender.end(match ending.await {
                Some(Ok(result)) => result.map_err(errors::from_client),
                Some(Err(panic)) => Err(errors::from_panic(&*panic)),
                None => Err(errors::closed()),
            });
        });
        Ok(Self(ProcessLocal::new(Running {
            events,
            controls,
            task: AbortOnDropHandle::new(task),
        })))
    }

    pub fn controls(&self) -> PyResult<&C> {
        Ok(&self.running()?.controls)
    }

    /// Returns an operation whose result is the next events, or `None` after the last. If the task
    /// failed, the operation then raises its error instead.
    pub fn receive(&self, py: Python<'_>) -> PyResult<Operation> {
        let events = self.running()?.events.clone();
        Operation::new(py, async move { events.next_batch().await })
    }

    /// Stops the task, which cancels its calls, and ends the events.
    pub fn close(&self) {
        if let Some(running) = self.0.get() {
            running.task.abort();
            running.events.end(Ok(()));
        }
    }

    fn running(&self) -> PyResult<&Running<E, C>> {
        self.0.require("job or worker")
    }
}
