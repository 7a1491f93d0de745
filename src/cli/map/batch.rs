//! Runs a job over an input and writes its results. `map` and `run` differ only in who the worker is.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use super::{
    item_reader::InputErrors, job_flags::JobFlags, job_input::JobInput, notices::Notices,
    output::OutputFlags, progress::Bar, row_writer::RowWriter, terminal_line::TerminalLine,
};
use crate::{
    cli::{
        exit::{Failure, REFUSED},
        input::{InputFlags, OnNul},
        stdio::eprint_line,
        stop_signals::stop_on_signal,
    },
    client::{Job, Payload},
};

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
    source: JobInput,
    output: OutputFlags,
    write_interval: Duration,
}

impl Batch {
    pub fn open(flags: BatchFlags, on_nul: OnNul) -> Result<Self, Failure> {
        Ok(Self {
            source: JobInput::open(flags.file.as_deref(), flags.input, flags.job, on_nul)?,
            output: flags.output,
            write_interval: Duration::ZERO,
        })
    }

    /// Writes to stdout at most this often. An output file gets each result at once, for `--resume`.
    pub fn write_stdout_every(mut self, interval: Duration) -> Self {
        if self.output.path().is_none() {
            self.write_interval = interval;
        }
        self
    }

    pub fn has_fields(&self) -> bool {
        self.source.input.format.has_fields()
    }

    /// If a signal forces the process to exit before this returns, `before_exit` is awaited first.
    pub async fn run(
        self,
        job: Job<Payload>,
        mut notices: Notices,
        before_exit: impl Future<Output = ()> + Send + 'static,
    ) -> Result<(), Failure> {
        let Self {
            mut source,
            output,
            write_interval,
        } = self;
        let input = &mut source.input;
        let writes_to_terminal = output.path().is_none() && io::stdout().is_terminal();
        let output = output.open(input)?;
        let skipped = Arc::new(output.skipped);
        let terminal = TerminalLine::stderr().filter(|_| !input.is_terminal);
        let is_counted = terminal.is_some() && input.file().is_some();
        let total = is_counted.then(|| input.count()).transpose()?;
        let stop = stop_on_signal(before_exit).map_err(Failure::usage)?;
        let bar = Bar::new(
            terminal,
            total.map(|total| total.saturating_sub(skipped.count())),
        );

        let warnings = bar.clone();
        let warn = Arc::new(move |warning: &str| warnings.warn(warning));
        let (job, items, errors) = source.start(job, skipped.clone(), output.recorder, warn);
        let results = job.map_stream(items).on_progress(|progress| {
            bar.show(progress);
            notices.update(progress, &bar);
        });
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
