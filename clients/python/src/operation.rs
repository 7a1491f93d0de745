//! A Rust future that Python can block on, or hand to an event loop.

use std::{
    mem,
    panic::AssertUnwindSafe,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use pyo3::{IntoPyObjectExt, exceptions::PyRuntimeError, prelude::*};
use tokio::{task::AbortHandle, time::timeout};

use crate::{
    errors,
    process_local::ProcessLocal,
    runtime::{Runtime, lock},
};

/// A blocked main thread runs Python's signal handlers this often, to answer Ctrl-C within 0.2 s.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

/// A future's output, which becomes a Python object only on the thread that takes it.
type Output = PyResult<Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>>;

enum State {
    Unstarted(BoxFuture<'static, Output>),
    Running(AbortHandle),
    Finished(Output),
    Taken,
}

/// A future that does nothing until it is waited for or started, and runs once.
#[pyclass(frozen, generic, module = "paceline._native")]
pub struct Operation {
    runtime: &'static Runtime,
    state: ProcessLocal<Arc<Mutex<State>>>,
}

impl Operation {
    /// Wraps a future, which must own no Python object. A panic in it becomes an exception.
    pub fn new<T>(
        py: Python<'_>,
        future: impl Future<Output = PyResult<T>> + Send + 'static,
    ) -> PyResult<Self>
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let caught = AssertUnwindSafe(future).catch_unwind();
        let future = caught.map(|caught| -> Output {
            let value = caught.map_err(|panic| errors::from_panic(&*panic))??;
            Ok(Box::new(move |py| value.into_py_any(py)))
        });
        Ok(Self {
            runtime: Runtime::get(py)?,
            state: ProcessLocal::new(Arc::new(Mutex::new(State::Unstarted(future.boxed())))),
        })
    }

    /// Runs the future in the background, and calls `on_finish` there once the result is ready.
    pub fn start(&self, on_finish: impl FnOnce() + Send + 'static) -> PyResult<()> {
        let shared = self.state()?;
        // The lock is held until the state is `Running`, because the task may finish at once.
        let mut state = lock(shared);
        let (future, shared) = (state.take_future()?, shared.clone());
        let task = self.runtime.spawn(async move {
            let output = future.await;
            let mut state = lock(&shared);
            if matches!(*state, State::Running(_)) {
                *state = State::Finished(output);
                drop(state);
                on_finish();
            }
        });
        *state = State::Running(task.abort_handle());
        Ok(())
    }

    fn state(&self) -> PyResult<&Arc<Mutex<State>>> {
        self.state.require("call")
    }

    /// Runs the future to its end, unless a signal handler raises an exception first.
    fn block_on(&self, py: Python<'_>, future: &mut BoxFuture<'static, Output>) -> Output {
        let runtime = self.runtime;
        runtime.begin_blocking_call();
        loop {
            let interval = async { timeout(SIGNAL_INTERVAL, &mut *future).await };
            if let Ok(output) = py.detach(|| runtime.block_on_call(interval)) {
                return output;
            }
            py.check_signals()?;
            // A signal handler may have forked.
            self.state()?;
            if !is_main_thread(py)? {
                return py.detach(|| runtime.block_on(future));
            }
        }
    }

    /// Drops a future or a result, and promptly sends the server whatever that cancels or releases.
    fn discard<T>(&self, unwanted: T) {
        if self.state.get().is_none() {
            return mem::forget(unwanted);
        }
        let _entered = self.runtime.enter();
        drop(unwanted);
        self.runtime.flush();
    }
}

#[pymethods]
impl Operation {
    /// Blocks without the GIL until the result is ready, and returns it.
    pub fn wait(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let mut future = lock(self.state()?).take_future()?;
        match self.block_on(py, &mut future) {
            Ok(convert) => convert(py),
            Err(error) => {
                self.discard(future);
                Err(error)
            }
        }
    }

    /// Returns the result of an operation that `Completions` has reported.
    fn result(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let state = mem::replace(&mut *lock(self.state()?), State::Taken);
        match state {
            State::Finished(output) => output?(py),
            _ => Err(PyRuntimeError::new_err("the operation has no result")),
        }
    }

    /// Stops the future, or drops its result if that has not been taken.
    fn cancel(&self) {
        let Some(state) = self.state.get() else {
            return;
        };
        let state = mem::replace(&mut *lock(state), State::Taken);
        match state {
            State::Running(task) => task.abort(),
            other => self.discard(other),
        }
    }
}

impl State {
    fn take_future(&mut self) -> PyResult<BoxFuture<'static, Output>> {
        match mem::replace(self, Self::Taken) {
            Self::Unstarted(future) => Ok(future),
            _ => Err(PyRuntimeError::new_err("an operation runs only once")),
        }
    }
}

/// Python runs signal handlers on its main thread alone, so other threads need not wake for them.
fn is_main_thread(py: Python<'_>) -> PyResult<bool> {
    let threading = py.import("threading")?;
    let main = threading.call_method0("main_thread")?.getattr("ident")?;
    main.eq(threading.call_method0("get_ident")?)
}

/// Returns an operation that panics, for the test of what Python then sees.
#[cfg(debug_assertions)]
#[pyfunction(name = "_panic")]
pub fn panic(py: Python<'_>) -> PyResult<Operation> {
    Operation::new::<bool>(py, async { panic!("a test asked for this") })
}
