//! Tells an event loop which operations have finished, without calling Python.

use std::{
    io::{Read, Write},
    mem,
    os::{fd::AsRawFd, unix::net::UnixStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use pyo3::prelude::*;

use crate::{operation::Operation, process_local::ProcessLocal, runtime::lock};

/// One event loop's queue of finished operations, with a socket that is readable while it has any.
#[pyclass(frozen, module = "paceline._native")]
pub struct Completions {
    queue: ProcessLocal<Arc<Queue>>,
    next_id: AtomicU64,
}

/// It owns both ends of the socket pair, so that a write never meets a closed one.
struct Queue {
    /// This holds at most one id for each coroutine that is waiting.
    finished: Mutex<Vec<u64>>,
    reader: UnixStream,
    writer: UnixStream,
}

#[pymethods]
impl Completions {
    #[new]
    fn new() -> PyResult<Self> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        writer.set_nonblocking(true)?;
        let queue = Queue {
            finished: Mutex::default(),
            reader,
            writer,
        };
        Ok(Self {
            queue: ProcessLocal::new(Arc::new(queue)),
            next_id: AtomicU64::new(0),
        })
    }

    /// Returns the descriptor for the loop to watch.
    fn fileno(&self) -> PyResult<i32> {
        Ok(self.queue.require("event loop")?.reader.as_raw_fd())
    }

    /// Starts an operation, and returns the id that `drain` will report for it.
    fn start(&self, operation: &Operation) -> PyResult<u64> {
        let queue = self.queue.require("event loop")?.clone();
        let id = self.next_id.fetch_add(1, Relaxed);
        operation.start(move || queue.push(id))?;
        Ok(id)
    }

    /// Returns the ids of the operations that have finished since the last call.
    fn drain(&self) -> Vec<u64> {
        let Some(queue) = self.queue.get() else {
            return Vec::new();
        };
        // The socket is read first, so that an id that is pushed meanwhile wakes the loop again.
        _ = (&queue.reader).read(&mut [0; 64]);
        mem::take(&mut lock(&queue.finished))
    }
}

impl Queue {
    fn push(self: Arc<Self>, id: u64) {
        let mut finished = lock(&self.finished);
        finished.push(id);
        let is_first = finished.len() == 1;
        drop(finished);
        if is_first {
            // A new task runs after those that are ready now, so a whole batch wakes the loop once.
            // The write can only fail on a full socket, which is readable already.
            tokio::spawn(async move { _ = (&self.writer).write(&[0]) });
        }
    }
}
