//! `paceline map`, which runs a job with one item for each line of its input.

mod compaction;
mod files;
#[cfg(fuzzing)]
#[path = "../../../fuzz/targets/map.rs"]
pub mod fuzzing;
mod input;
mod item_reader;
mod job_flags;
mod output;
mod progress;
mod resume_file;
mod row;
mod row_writer;
mod skipped;
mod terminal_line;

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use input::Input;
use item_reader::{InputErrors, ItemReader};
use job_flags::JobFlags;
use output::OutputFlags;
use parking_lot::Mutex;
use progress::Bar;
use row_writer::RowWriter;
use terminal_line::TerminalLine;
use tokio::sync::oneshot;

use super::{
    connection_flags::ConnectionFlags,
    exit::{Failure, REFUSED},
    stdio::eprint_line,
    stop_signals::StopSignals,
};
use crate::client::Wait;

/// How long a blocked write to the output may delay the exit after a stop signal.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  seq 5 | paceline map echo --rate 2
  paceline map fetch urls.txt --rate 100/minute --attempts 3 --output pages.jsonl --resume
  echo '{"id": "a", "payload": {"text": "hi"}}' | paceline map echo --jsonl

Each result is a line like {"index":0,"ok":true,"value":"hi","attempts":1}.
Exits with 0 if all are ok, 1 if some item failed, 2 on bad usage or input and 3 if the call failed."#)]
pub struct Args {
    /// The handler to run, as registered by workers
    handler: String,
    /// The input, with one item per line. Blank lines are skipped [default: stdin]
    file: Option<PathBuf>,
    /// Parse each line as an Item in JSON, with a payload and optionally an id and claims
    #[arg(long)]
    jsonl: bool,
    #[command(flatten)]
    output: OutputFlags,
    #[command(flatten)]
    job: JobFlags,
    #[command(flatten)]
    connection: ConnectionFlags,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let limits = args.job.limit.limits()?;
    let mut input = Input::open(args.file.as_deref())?;
    let client = args.connection.connect().await?;
    let output = args.output.open(&mut input)?;
    let skipped = Arc::new(output.skipped);

    let terminal = TerminalLine::stderr().filter(|_| !input.is_terminal);
    let mut total = output.total;
    if terminal.is_some() && total.is_none() && input.file().is_some() {
        total = Some(input.count()?);
    }
    let stop = stop_on_signal().map_err(Failure::usage)?;
    let bar = Bar::new(terminal, total.map(|total| total - skipped.count()));
    let errors = Arc::<Mutex<InputErrors>>::default();
    let reader = ItemReader {
        input,
        is_jsonl: args.jsonl,
        skipped: skipped.clone(),
        recorder: output.recorder,
        errors: errors.clone(),
    };
    let job = args.job.apply(client.job(args.handler), limits);
    let mut was_disconnected = false;
    let results = job.map_stream(reader.start()).on_progress(|progress| {
        bar.show(progress);
        let is_disconnected = progress.waiting_for == Some(Wait::Server);
        if is_disconnected && !was_disconnected {
            let server = &args.connection.server;
            bar.suspend(|| {
                eprint_line(format_args!(
                    "warning: lost the server at {server}; reconnecting"
                ))
            });
        }
        was_disconnected = is_disconnected;
    });
    let writes_to_terminal = args.output.path().is_none() && io::stdout().is_terminal();
    let mut writer = RowWriter::new(output.sink, writes_to_terminal.then(|| bar.clone()));
    let ended_early = writer.write_all(results, &skipped, stop).await;
    bar.clear();
    let ended_early = ended_early.map_err(Failure::from_write_error)?;
    eprint_line(writer.counts().summary(skipped.count()));

    let InputErrors { fatal, bad_line } = std::mem::take(&mut *errors.lock());
    let failed = (writer.counts().failed > 0).then(|| Failure::silent(REFUSED));
    let failure = ended_early
        .or(fatal)
        .or(bad_line.map(Failure::usage))
        .or(failed);
    failure.map_or(Ok(()), Err)
}

/// Returns a channel that receives the exit code after Ctrl-C or SIGTERM. The main thread may be
/// blocked on the output, so a task on another thread forces the exit after `STOP_TIMEOUT` or a
/// second signal.
fn stop_on_signal() -> io::Result<oneshot::Receiver<u8>> {
    let mut signals = StopSignals::install()?;
    let (stop, stopped) = oneshot::channel();
    tokio::spawn(async move {
        let code = signals.next().await;
        _ = stop.send(code);
        _ = tokio::time::timeout(STOP_TIMEOUT, signals.next()).await;
        std::process::exit(code.into());
    });
    Ok(stopped)
}
