//! Saves the memory store to `--state-file` periodically, and restores it at startup.

use std::{
    fmt::Display,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::oneshot,
    task::{JoinHandle, spawn_blocking},
    time::{Instant, timeout},
};

use crate::{
    engine::{Engine, Snapshots},
    store::state_file::{ReadError, StateFile},
};

const MIN_SAVE_INTERVAL: Duration = Duration::from_secs(2);
/// The pause after a save is this many times as long as the save took, so that saving uses at most
/// a fifth of one core and of the disk.
const PAUSE_FACTOR: u32 = 4;
/// Unchanged buckets are still saved this often. After a power cut, buckets get no refill for the
/// time between the last save and the next boot.
const REFRESH_INTERVAL: Duration = Duration::from_secs(600);

/// The task that saves the state file. Dropping it stops the task without a final save.
pub struct Persistence {
    stop: oneshot::Sender<()>,
    saving: JoinHandle<io::Result<()>>,
}

impl Persistence {
    /// Restores the file's buckets, and saves them from now on.
    pub async fn start(path: &Path, engine: Arc<Engine>) -> io::Result<Self> {
        let path = path.to_owned();
        let saver = spawn_blocking(|| Saver::start(path, engine)).await??;
        let (stop, stopped) = oneshot::channel();
        let saving = tokio::spawn(save_periodically(saver, stopped));
        Ok(Self { stop, saving })
    }

    /// Saves the buckets one last time.
    pub async fn finish(self) -> io::Result<()> {
        _ = self.stop.send(());
        self.saving.await?
    }
}

async fn save_periodically(mut saver: Saver, mut stopped: oneshot::Receiver<()>) -> io::Result<()> {
    let mut pause = MIN_SAVE_INTERVAL;
    loop {
        match timeout(pause, &mut stopped).await {
            Ok(Ok(())) => return spawn_blocking(move || saver.save()).await?,
            Ok(Err(_dropped)) => return Ok(()),
            Err(_elapsed) => {}
        }
        let start = Instant::now();
        saver = spawn_blocking(move || {
            saver.save_if_due();
            saver
        })
        .await?;
        pause = MIN_SAVE_INTERVAL.max(start.elapsed() * PAUSE_FACTOR);
    }
}

/// Reads and writes the state file. Its methods block, so they run in `spawn_blocking`.
struct Saver {
    path: PathBuf,
    file: StateFile,
    engine: Arc<Engine>,
    /// The store's change count at the last successful save, and the time when that save began.
    saved: Option<(u64, Instant)>,
    is_failing: bool,
}

impl Saver {
    fn start(path: PathBuf, engine: Arc<Engine>) -> io::Result<Self> {
        let snapshots = snapshots(&engine)?;
        let file =
            StateFile::lock(&path).map_err(|error| file_error(&path, error.kind(), error))?;
        let restored = (file.open().map_err(ReadError::Io))
            .and_then(|source| source.map(|source| snapshots.restore(source)).transpose())
            .map_err(|error| file_error(&path, ErrorKind::InvalidData, error))?;
        match restored {
            Some(downtime) => tracing::info!(
                ?path,
                buckets = engine.store().bucket_count(),
                downtime = ?downtime.span,
                clock = downtime.clock,
                "restored the state file"
            ),
            None => tracing::info!(?path, "starting a new state file"),
        }
        let behind = snapshots.wall_clock_lag();
        if behind.as_secs() > 0 {
            tracing::warn!(
                ?path,
                ?behind,
                "the clock is behind the state file's, so no calendar window ends until it catches up: \
                 set the clock, or move the file away if the clock was wrong when it was saved"
            );
        }
        let mut saver = Self {
            path,
            file,
            engine,
            saved: None,
            is_failing: false,
        };
        // The server refuses to start if it cannot save the file, unless the cause is a lack of
        // space, which may be fixed while it runs.
        match saver.save() {
            Err(error) if !is_out_of_space(&error) => return Err(error),
            outcome => saver.log_outcome(outcome),
        }
        Ok(saver)
    }

    fn save_if_due(&mut self) {
        let is_current = |(changes, at): (u64, Instant)| {
            snapshots(&self.engine).is_ok_and(|now| now.changes() == changes)
                && (at.elapsed() < REFRESH_INTERVAL
                    || self.engine.store().bucket_count() == Some(0))
        };
        if !self.saved.is_some_and(is_current) {
            let outcome = self.save();
            self.log_outcome(outcome);
        }
    }

    fn save(&mut self) -> io::Result<()> {
        let snapshots = snapshots(&self.engine)?;
        let saved = (snapshots.changes(), Instant::now());
        let outcome = self.file.replace(|sink| snapshots.save(sink));
        snapshots.saves().record(outcome.is_ok());
        outcome.map_err(|error| {
            let problem = format!(
                "cannot be saved ({error}), so it stays as it was: \
                 check that its directory has free space and that the server may replace files there"
            );
            file_error(&self.path, error.kind(), problem)
        })?;
        self.saved = Some(saved);
        Ok(())
    }

    /// Logs only the first of a series of failures, and the success that ends it.
    fn log_outcome(&mut self, outcome: io::Result<()>) {
        match (&outcome, self.is_failing) {
            (Err(error), false) => tracing::error!("{error}"),
            (Ok(()), true) => tracing::info!(path = ?self.path, "the state file is saved again"),
            _ => {}
        }
        self.is_failing = outcome.is_err();
    }
}

fn snapshots(engine: &Engine) -> io::Result<Snapshots<'_>> {
    let message =
        "--state-file is for the memory store, as Redis keeps its own state: leave one of them out";
    (engine.snapshots()).ok_or_else(|| io::Error::new(ErrorKind::InvalidInput, message))
}

fn file_error(path: &Path, kind: ErrorKind, problem: impl Display) -> io::Error {
    io::Error::new(kind, format!("the state file {path:?} {problem}"))
}

fn is_out_of_space(error: &io::Error) -> bool {
    use ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}
