//! `paceline submit`, which stores a job and its items on the server.

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
    sync::Arc,
    task::Poll,
};

use clap::builder::NonEmptyStringValueParser;
use futures_util::{Stream, StreamExt, stream};

use super::advice;
use crate::{
    Reason,
    cli::{
        connection_flags::ConnectionFlags,
        escape::printable,
        exit::Failure,
        input::{InputFlags, OnNul},
        map::{Bar, JobFlags, JobInput, Notices},
        stdio::{eprint_line, print_line},
        stop_signals::{SignalFlag, StopSignals},
    },
    client::{Error, Item, JobState, JobStatus},
    fault::Quoted,
};

/// This many show what is wrong with an input, and still fit on a screen.
const MAX_INVALID_ITEMS_SHOWN: u64 = 20;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  paceline submit fetch urls.txt --job pages --rate 100/minute --attempts 3
  paceline results pages --follow
  id=$(seq 5 | paceline submit echo)

A file is checked in full before anything is stored.
If it fails or is interrupted, run it again with the same --job, input and flags: what is stored is skipped.
Exits with 0 once every item is stored, 2 on bad usage or input and 3 if the call failed.")]
#[command(mut_arg("ordered", |arg| arg.help("Has no effect here: pass it to `paceline results`")))]
#[command(mut_arg("timeout", |arg| arg.help("Stop the job this long after it was created or last resumed")))]
#[command(mut_arg("max_errors", |arg| arg.help("Stop the job once this many items have failed since it was created or last resumed")))]
#[command(mut_arg("window", |arg| arg.help("The maximum number of unfinished items that the server schedules at once [default: 4096]")))]
#[command(mut_arg("worker_wait", |arg| arg.help("Stop the job if no worker serves the handler for this long [default: wait for ever]")))]
#[command(mut_arg("reconnect_for", |arg| arg.help("How long to keep reconnecting if the connection is lost while submitting [default: 60s]")))]
pub struct Args {
    /// The handler to run, as registered by workers
    handler: String,
    /// The input, with one item per line unless a flag names another format [default: stdin]
    file: Option<PathBuf>,
    /// The job's id, of up to 128 bytes. Write --job=ID if it starts with a dash [default: a random one]
    #[arg(long = "job", value_name = "ID", value_parser = NonEmptyStringValueParser::new())]
    job_id: Option<String>,
    // These three flags of `map` are parsed only so that the error can name what replaces them.
    #[arg(long, short, hide = true)]
    output: Option<PathBuf>,
    #[arg(long, hide = true)]
    overwrite: bool,
    #[arg(long, hide = true)]
    resume: bool,
    #[command(flatten)]
    input: InputFlags,
    #[command(flatten)]
    job: JobFlags,
    #[command(flatten)]
    connection: ConnectionFlags,
}

impl Args {
    fn refuse_output_flags(&self) -> Result<(), Failure> {
        if self.output.is_some() || self.overwrite {
            return Err(Failure::usage(
                "`submit` writes no results: pass --output and --overwrite to `paceline results ID`",
            ));
        }
        if self.resume {
            return Err(Failure::usage(
                "`submit` needs no --resume: run it again with the same --job, and it skips what is stored",
            ));
        }
        Ok(())
    }
}

pub async fn run(args: Args) -> Result<(), Failure> {
    args.refuse_output_flags()?;
    let mut source = JobInput::open(args.file.as_deref(), args.input, args.job, OnNul::Warn)?;
    // What is stored cannot be corrected under the same id.
    source.check_file().map_err(|mut failure| {
        failure.message += " (nothing was stored)";
        failure
    })?;
    // A script may share its handler's name, so only a lack of input makes this a likely mistake.
    let mut misplaced_file = (args.file.is_none() && Path::new(&args.handler).is_file())
        .then(|| handler_is_a_file(&args.handler));
    if let Some(message) = misplaced_file.take_if(|_| source.input.is_terminal) {
        warn(&message);
    }
    let client = args.connection.connect().await?;
    let signals = StopSignals::install().and_then(StopSignals::with_hangup);
    let mut signals = signals.map_err(Failure::usage)?;
    let signal_flag = signals.flag().map_err(Failure::usage)?;

    let job = client.job(&args.handler);
    let (job, items, errors) = source.start(job, Arc::default(), None, Arc::new(warn));
    let (mut invalid, mut status) = (InvalidItems::default(), None);
    let read_error = stream::poll_fn(|_| Poll::Ready(errors.lock().fatal.take()));
    let items = (items.inspect(|item| invalid.check(item)).map(Ok))
        .chain(read_error.map(|failure| Err(Interruption::Local(failure))));
    let submit = job
        .try_submit_stream(until_signal(items, signal_flag))
        .id(args.job_id.as_deref().unwrap_or_default())
        .on_progress(|job| {
            // The id is shown at once, so that not even `kill -9` loses it.
            if status.replace(job.clone()).is_none() && args.job_id.is_none() {
                eprint_line(format_args!("created the job {}", job.id));
            }
        });
    let submitted = tokio::select! {
        biased;
        code = signals.next() => Err(Interruption::Local(Failure::silent(code))),
        submitted = submit => submitted,
    };
    invalid.summarize();
    let job = submitted.map_err(|interruption| interruption.explain(status.as_ref()))?;

    let received = status.as_ref().map_or(0, |status| status.received);
    if let Some(status) = &status {
        summarize(status, args.connection.address());
    }
    print_line(match io::stdout().is_terminal() {
        true => printable(job.id()),
        false => job.id().into(),
    })?;

    let delete_first = advice::delete_first(job.id());
    let bad_record = errors.lock().bad_record.take();
    if let Some(cause) = bad_record {
        return Err(Failure::usage(format!(
            "{cause} (the job is stored, and any other items run: {delete_first})"
        )));
    }
    if received == 0 {
        misplaced_file.inspect(|message| warn(message));
        warn(&format!("the input is empty: {delete_first}"));
    } else if invalid.0 == received {
        return Err(Failure::usage(format!(
            "the job is stored, but every item will fail: {delete_first}"
        )));
    } else if invalid.0 > 0 {
        warn(&delete_first);
    }
    Ok(())
}

fn handler_is_a_file(handler: &str) -> String {
    format!(
        "{} is a file, but was taken as the handler: write `paceline submit HANDLER FILE`",
        Quoted(handler)
    )
}

/// Ctrl-C also ends the program that writes to the pipe. What is read after it may be half a line
/// and a false end of the input, and neither could be taken back once it was stored.
fn until_signal<T>(
    mut items: impl Stream<Item = T> + Unpin,
    signal: SignalFlag,
) -> impl Stream<Item = T> {
    stream::poll_fn(move |cx| match items.poll_next_unpin(cx) {
        _ if signal.is_set() => Poll::Pending,
        next => next,
    })
}

fn summarize(job: &JobStatus, server: &str) {
    eprint_line(format_args!(
        "stored {}: for the results, run `paceline results {} --follow`",
        advice::items(job.received),
        advice::as_argument(&job.id)
    ));
    match job.state {
        JobState::Stopped => warn(&advice::stopped(job).message),
        _ => Notices::new(server, Some(&job.handler)).update(&job.progress, &Bar::new(None, None)),
    }
}

fn warn(message: &str) {
    eprint_line(format_args!("warning: {message}"));
}

/// Reports the items that cannot run. Their results cannot say why, as the cause is not stored.
#[derive(Default)]
struct InvalidItems(u64);

impl InvalidItems {
    fn check(&mut self, item: &Item) {
        if let Some(cause) = item.invalid_cause() {
            self.0 += 1;
            if self.0 <= MAX_INVALID_ITEMS_SHOWN {
                warn(&format!("an item will fail: {cause}"));
            }
        }
    }

    fn summarize(&self) {
        if self.0 > MAX_INVALID_ITEMS_SHOWN {
            warn(&format!("in all, {} items will fail as invalid", self.0));
        }
    }
}

/// Why a submit ended before the job's input was complete.
enum Interruption {
    Call(Error),
    /// The input could not be read, or a signal arrived.
    Local(Failure),
}

impl From<Error> for Interruption {
    fn from(error: Error) -> Self {
        Self::Call(error)
    }
}

impl Interruption {
    /// Says how to continue, if running the command again can help. `job` is its last known status.
    fn explain(self, job: Option<&JobStatus>) -> Failure {
        let failure = match self {
            Self::Call(error) => match error.reason() {
                Some(Reason::JobExists | Reason::InvalidRequest) => return Failure::usage(error),
                Some(Reason::NoSuchJob) => return error.into(),
                _ => Failure::with_flag_hint(error),
            },
            Self::Local(failure) => failure,
        };
        if let Some(job) = job.filter(|job| job.progress.total.is_none()) {
            warn(&format!(
                "the input of the job {} is incomplete, with {} stored: to continue, run this command again with --job {}",
                Quoted(&job.id),
                advice::items(job.received),
                advice::as_argument(&job.id)
            ));
        }
        failure
    }
}
