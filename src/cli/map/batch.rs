//! Runs a job over an input and writes its results. `map` and `run` differ only in who the worker is.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{
    item_builder::ItemBuilder,
    item_reader::{InputErrors, ItemReader},
    job_flags::JobFlags,
    keys::Keys,
    notices::Notices,
    output::OutputFlags,
    progress::Bar,
    row_writer::RowWriter,
    terminal_line::TerminalLine,
};
use crate::{
    cli::{
        exit::{Failure, REFUSED},
        input::{Input, InputFlags, OnNul},
        stdio::eprint_line,
        stop_signals::StopSignals,
    },
    client::{Job, LimitSpec, Payload},
};

/// How long a blocked write to the output may delay the exit after a stop signal.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct BatchFlags {
    /// The input, with one item per line unless a flag names another format [default: stdin]
    file: Option<PathBuf>,
    #[command(flatten)]
    input: InputFlags,
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    pub job: JobFlags,
}

/// A job whose flags are valid and whose input is open. Its output has not been touched.
pub struct Batch {
    flags: BatchFlags,
    rate: Option<LimitSpec>,
    keys: Keys,
    input: Input,
    write_interval: Duration,
}

impl Batch {
    pub fn open(flags: BatchFlags, on_nul: OnNul) -> Result<Self, Failure> {
        let (format, rate) = (flags.input.format(on_nul), flags.job.limit.limits()?);
        let (keys, limits) = (&flags.job.keys, &flags.job.limits);
        Ok(Self {
            keys: Keys::new(keys, limits, rate.clone(), format.has_fields())?,
            input: Input::open(flags.file.as_deref(), format, flags.input.encoding())?,
            write_interval: Duration::ZERO,
            rate,
            flags,
        })
    }

    /// Writes to stdout at most this often. An output file gets each result at once, for `--resume`.
    pub fn write_stdout_every(mut self, interval: Duration) -> Self {
        if self.flags.output.path().is_none() {
            self.write_interval = interval;
        }
        self
    }

    pub fn has_fields(&self) -> bool {
        self.input.format.has_fields()
    }

    /// If a signal forces the process to exit before this returns, `before_exit` is awaited first.
    pub async fn run(
        self,
        job: Job<Payload>,
        mut notices: Notices,
        before_exit: impl Future<Output = ()> + Send + 'static,
    ) -> Result<(), Failure> {
        let Self {
            flags,
            rate,
            keys,
            mut input,
            write_interval,
        } = self;
        let output = flags.output.open(&mut input)?;
        let skipped = Arc::new(output.skipped);
        let terminal = TerminalLine::stderr().filter(|_| !input.is_terminal);
        let is_counted = terminal.is_some() && input.file().is_some();
        let total = is_counted.then(|| input.count()).transpose()?;
        let stop = stop_on_signal(before_exit).map_err(Failure::usage)?;
        let bar = Bar::new(
            terminal,
            total.map(|total| total.saturating_sub(skipped.count())),
        );

        let job = keys
            .job_claims()
            .fold(flags.job.apply(job, rate), Job::claim);
        let errors = Arc::<Mutex<InputErrors>>::default();
        let reader = ItemReader {
            builder: ItemBuilder::new(input.format, flags.input.id, keys),
            skipped: skipped.clone(),
            recorder: output.recorder,
            errors: errors.clone(),
        };
        let warnings = bar.clone();
        let items = reader.start(input, Arc::new(move |warning| warnings.warn(warning)));
        let results = job.map_stream(items).on_progress(|progress| {
            bar.show(progress);
            notices.update(progress, &bar);
        });
        let writes_to_terminal = flags.output.path().is_none() && io::stdout().is_terminal();
        let mut writer = RowWriter::new(
            output.sink,
            writes_to_terminal.then(|| bar.clone()),
            write_interval,
        );
        let ended_early = writer.write_all(results, &skipped, stop).await;
        bar.clear();
        let ended_early = ended_early.map_err(Failure::from_write_error)?;
        eprint_line(writer.counts().summary(skipped.count()));

        let InputErrors { fatal, bad_record } = std::mem::take(&mut *errors.lock());
        let failed = (writer.counts().failed > 0).then(|| Failure::silent(REFUSED));
        let failure = ended_early
            .or(fatal)
            .or(bad_record.map(Failure::usage))
            .or(failed);
        failure.map_or(Ok(()), Err)
    }
}

/// Returns a channel that receives the exit code after a stop signal. The main thread may be
/// blocked on the output, so a task on another thread forces the exit after `STOP_TIMEOUT` or a
/// second signal.
fn stop_on_signal(
    before_exit: impl Future<Output = ()> + Send + 'static,
) -> io::Result<oneshot::Receiver<u8>> {
    let mut signals = StopSignals::install()?.with_hangup()?;
    let (stop, stopped) = oneshot::channel();
    tokio::spawn(async move {
        let code = signals.next().await;
        _ = stop.send(code);
        _ = tokio::time::timeout(STOP_TIMEOUT, signals.next()).await;
        before_exit.await;
        std::process::exit(code.into());
    });
    Ok(stopped)
}
