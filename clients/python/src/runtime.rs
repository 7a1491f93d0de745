//! The process's tokio runtime, and the choice of the thread that runs it.
//!
//! The runtime is single-threaded, so its tasks run on whichever thread is first inside `block_on`.
//! Waking another thread costs about as much as a whole call. So while Python makes blocking calls
//! in quick succession, the calling threads run the connection themselves. At all other times a
//! background thread runs it, which renews leases and answers pings without the GIL.

use std::{
    io,
    sync::{
        Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread::{self, Thread},
    time::Duration,
};

use pyo3::Python;
use tokio::{
    runtime::{Builder, EnterGuard},
    sync::Notify,
    task::JoinHandle,
};

use crate::{process_local::ProcessLocal, spin::Spinner};

/// The background thread takes over after a whole interval with no blocking call. Twice this is the
/// longest that tasks go without running, which is far below a lease's or a ping's timeout.
const IDLE_INTERVAL: Duration = Duration::from_millis(10);

/// This is locked only with the GIL held, as is a fork, so a child never finds it locked.
static CURRENT: Mutex<Option<ProcessLocal<&'static Runtime>>> = Mutex::new(None);

/// A runtime is never dropped, so that neither an exit nor a fork waits for its tasks.
pub struct Runtime {
    tokio: tokio::runtime::Runtime,
    background: OnceLock<Thread>,
    /// The number of live tasks from [`Runtime::spawn`], which must not wait for the next caller.
    spawned: AtomicUsize,
    had_blocking_call: AtomicBool,
    blocking_call_started: Notify,
    spinner: Spinner,
}

impl Runtime {
    /// Returns this process's runtime, with its background thread running.
    pub fn get(py: Python<'_>) -> io::Result<&'static Self> {
        let runtime = Self::get_without_thread(py)?;
        if !runtime.has_thread() {
            let builder = thread::Builder::new().name("paceline".into());
            let started = builder.spawn(|| runtime.run_in_background())?;
            runtime.background.get_or_init(|| started.thread().clone());
        }
        Ok(runtime)
    }

    /// Returns this process's runtime. It starts no thread, so that a process that only creates
    /// clients is still single-threaded when it forks.
    pub fn get_without_thread(_: Python<'_>) -> io::Result<&'static Self> {
        let mut current = lock(&CURRENT);
        if let Some(runtime) = current.as_ref().and_then(ProcessLocal::get) {
            return Ok(runtime);
        }
        let runtime = &*Box::leak(Box::new(Self {
            tokio: Builder::new_current_thread().enable_all().build()?,
            background: OnceLock::new(),
            spawned: AtomicUsize::new(0),
            had_blocking_call: AtomicBool::new(false),
            blocking_call_started: Notify::new(),
            spinner: Spinner::default(),
        }));
        *current = Some(ProcessLocal::new(runtime));
        Ok(runtime)
    }

    /// Returns true once any operation has been created in this process.
    pub fn has_thread(&self) -> bool {
        self.background.get().is_some()
    }

    /// Lets this thread create or drop tokio objects until the guard is dropped.
    pub fn enter(&self) -> EnterGuard<'_> {
        self.tokio.enter()
    }

    /// Starts a task. The background thread runs the runtime for as long as the task lives.
    pub fn spawn<T: Send + 'static>(
        &'static self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        let counted = SpawnedTask::count(self);
        self.tokio.spawn(async move {
            let _counted = counted;
            task.await
        })
    }

    /// Makes the background thread run any tasks that are ready, without waiting for its interval.
    pub fn flush(&'static self) {
        self.spawn(async {});
    }

    /// Asks the background thread to leave the runtime to the threads that make blocking calls.
    pub fn begin_blocking_call(&self) {
        if self.spawned.load(SeqCst) == 0 {
            self.had_blocking_call.store(true, SeqCst);
            self.blocking_call_started.notify_one();
        }
    }

    /// Runs a future on this thread, which must not hold the GIL.
    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        self.tokio.block_on(future)
    }

    /// Like [`Self::block_on`], for a future that may be ready very soon.
    pub fn block_on_call<T>(&self, future: impl Future<Output = T>) -> T {
        match self.spawned.load(SeqCst) {
            0 => self.block_on(self.spinner.run(future)),
            // The background thread is running the sockets, so watching here would not help.
            _ => self.block_on(future),
        }
    }

    fn is_left_to_callers(&self) -> bool {
        self.had_blocking_call.load(SeqCst) && self.spawned.load(SeqCst) == 0
    }

    fn run_in_background(&self) {
        loop {
            while self.is_left_to_callers() {
                self.had_blocking_call.store(false, SeqCst);
                thread::park_timeout(IDLE_INTERVAL);
            }
            self.tokio.block_on(async {
                while !self.is_left_to_callers() {
                    self.blocking_call_started.notified().await;
                }
            });
        }
    }
}

/// Counts a task in [`Runtime::spawned`] until it is dropped.
struct SpawnedTask(&'static Runtime);

impl SpawnedTask {
    fn count(runtime: &'static Runtime) -> Self {
        if runtime.spawned.fetch_add(1, SeqCst) == 0
            && let Some(background) = runtime.background.get()
        {
            background.unpark();
        }
        Self(runtime)
    }
}

impl Drop for SpawnedTask {
    fn drop(&mut self) {
        self.0.spawned.fetch_sub(1, SeqCst);
    }
}

/// Locks a mutex even after a panic, which Python has already seen as an exception.
///
/// This crate uses the standard library's locks, because parking_lot's share a table of waiting
/// threads that a forked child would inherit.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
