//! `paceline results`, which writes a stored job's results as `map` does.

use std::{
    io::{self, IsTerminal, Write},
    path::PathBuf,
    time::Duration,
};

use futures_util::TryStreamExt;
use tokio::time::Instant;

use super::advice;
use crate::{
    bucket::parse_duration,
    cli::{
        connection_flags::ConnectionFlags,
        exit::{Failure, REFUSED},
        map::{Bar, Notices, OutputFile, RowWriter, Skipped, TerminalLine, outage},
        stdio::eprint_line,
        stop_signals::stop_on_signal,
    },
    client::{Error, JobState, JobStatus, Payload, StoredJob},
    fault::Quoted,
};

/// A submit that is still running rarely leaves its job without items for this long.
const LONG_WAIT_FOR_INPUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  paceline results pages --follow
  paceline results pages --follow --ordered --output pages.jsonl

Each result is a line like {"index":0,"ok":true,"value":"hi","attempts":1}. Reading removes nothing.
Exits with 0 if all that it wrote are ok, 1 if some item failed, 2 on bad usage, and 3 if the call
failed or the job is stopped."#)]
pub struct Args {
    /// The job's id. Put it last, after `--`, if it starts with a dash
    id: String,
    /// Wait for more results until the job is done or stopped
    #[arg(long)]
    follow: bool,
    /// Write results in input order, as far as the first item that has none
    #[arg(long)]
    ordered: bool,
    /// Write the results to FILE instead of stdout
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Discard the output file's existing contents
    #[arg(long, requires = "output")]
    overwrite: bool,
    // This flag of `map` is parsed only so that the error can name what replaces it.
    #[arg(long, hide = true)]
    resume: bool,
    /// How long to keep reconnecting if the connection is lost [default: 60s]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    reconnect_for: Option<Duration>,
    #[command(flatten)]
    connection: ConnectionFlags,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    if args.resume {
        return Err(Failure::usage(
            "`results` needs no --resume, as the server keeps them all: pass --overwrite to write \
             them again, or run `paceline jobs resume ID` to continue a stopped job",
        ));
    }
    let client = args.connection.connect().await?;
    let mut job = client.stored_job::<Payload>(&args.id);
    if let Some(duration) = args.reconnect_for {
        job = job.reconnect_for(duration);
    }
    // The job is looked up first, so that a mistyped id does not erase the output.
    let first_status = look_up(&job, args.connection.address()).await?;
    let path = args.output.as_deref().filter(|path| *path != "-");
    let sink: Box<dyn Write> = match path {
        Some(path) => Box::new(OutputFile::create(path, args.overwrite)?),
        None => Box::new(io::stdout()),
    };
    let stop = stop_on_signal(async {}).map_err(Failure::usage)?;

    let mut display = ProgressDisplay::new(&first_status, args.follow, args.connection.address());
    let (bar, counts_rows) = (display.bar.clone(), !display.is_waiting_for_job);
    let writes_to_terminal = path.is_none() && io::stdout().is_terminal();
    let mut writer = RowWriter::new(
        sink,
        writes_to_terminal.then(|| bar.clone()),
        Duration::ZERO,
    );
    let results = job.results().follow(args.follow).ordered(args.ordered);
    let mut results = results.on_progress(|status| display.update(status));
    let counted = (&mut results).inspect_ok(|_| {
        if counts_rows {
            bar.advance();
        }
    });
    let ended_early = writer.write_all(counted, &Skipped::default(), stop).await;
    bar.clear();
    let ended_early = ended_early.map_err(Failure::from_write_error)?;
    let counts = writer.counts();
    eprint_line(counts.totals());

    ended_early.map_or(Ok(()), Err)?;
    let status = results.status().unwrap_or(&first_status);
    check_complete(status, counts.ok + counts.failed)?;
    match counts.failed {
        0 => Ok(()),
        _ => Err(Failure::silent(REFUSED)),
    }
}

/// Returns the job's status, and says why if it has to keep trying.
async fn look_up(job: &StoredJob<Payload>, server: &str) -> Result<JobStatus, Error> {
    match job.clone().reconnect_for(Duration::ZERO).status().await {
        Err(Error::Unavailable { reason, .. }) => {
            eprint_line(format_args!("warning: {}", outage(server, reason)));
            job.status().await
        }
        outcome => outcome,
    }
}

/// Warns if the `rows` that were written are not all of the job's, and fails if it is stopped.
fn check_complete(job: &JobStatus, rows: u64) -> Result<(), Failure> {
    let warn = |message: &str| eprint_line(format_args!("warning: {message}"));
    let id = Quoted(&job.id);
    if job.progress.total.is_none() {
        warn(&advice::incomplete_input(job));
    }
    match job.state {
        JobState::Stopped => return Err(advice::stopped(job)),
        JobState::Running => warn(&format!(
            "the job {id} is not done, with {}: pass --follow to wait for the rest",
            advice::finished_items(job)
        )),
        JobState::Done if rows < job.received => warn(&format!(
            "the job {id} was not done when the read began: run this command again for all its results"
        )),
        JobState::Done => {}
    }
    Ok(())
}

/// The progress bar, and the notices about a stalled job.
struct ProgressDisplay {
    bar: Bar,
    notices: Notices,
    /// If so, the bar counts the items that have finished, and otherwise the rows that are written.
    is_waiting_for_job: bool,
    /// When to report that the job has run out of items, and whether that has been done.
    wait_for_input: Option<(Instant, bool)>,
}

impl ProgressDisplay {
    fn new(job: &JobStatus, follow: bool, server: &str) -> Self {
        let is_waiting_for_job = follow && job.state == JobState::Running;
        let terminal = TerminalLine::stderr();
        Self {
            bar: match is_waiting_for_job {
                true => Bar::starting_from(terminal, &job.progress),
                false => Bar::new(terminal, job.progress.total),
            },
            notices: Notices::new(server, Some(&job.handler)),
            is_waiting_for_job,
            // A job that had run out before this command began may have done so days ago.
            wait_for_input: awaits_input(job).then(|| (Instant::now(), false)),
        }
    }

    fn update(&mut self, job: &JobStatus) {
        self.notices.update(&job.progress, &self.bar);
        if !self.is_waiting_for_job {
            return self.bar.describe(&job.progress);
        }
        self.bar.show(&job.progress);

        if !awaits_input(job) {
            self.wait_for_input
                .take_if(|(_, is_reported)| !*is_reported);
        } else if let (due, is_reported @ false) = self
            .wait_for_input
            .get_or_insert((Instant::now() + LONG_WAIT_FOR_INPUT, false))
            && Instant::now() >= *due
        {
            *is_reported = true;
            self.bar.warn(&advice::incomplete_input(job));
        }
    }
}

fn awaits_input(job: &JobStatus) -> bool {
    job.progress.total.is_none() && job.progress.succeeded + job.progress.failed >= job.received
}
