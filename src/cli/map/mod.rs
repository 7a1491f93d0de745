//! `paceline map`, which runs a job over its input on the workers that serve a handler. `run`,
//! `submit` and `results` are built from its parts.

mod batch;
#[cfg(fuzzing)]
#[path = "../../../fuzz/targets/map.rs"]
pub mod fuzzing;
mod item_builder;
mod item_reader;
mod job_flags;
mod job_input;
mod keys;
mod notices;
mod output;
mod output_file;
mod progress;
mod resume;
mod row;
mod row_writer;
mod skipped;
mod terminal_line;

pub use batch::{Batch, BatchFlags};
pub use job_flags::JobFlags;
pub use job_input::JobInput;
pub use notices::{Notices, outage};
pub use output_file::OutputFile;
pub use progress::Bar;
pub use row_writer::RowWriter;
pub use skipped::Skipped;
pub use terminal_line::TerminalLine;

use super::{connection_flags::ConnectionFlags, exit::Failure, input::OnNul};

#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  seq 5 | paceline map echo --rate 2
  paceline map fetch urls.txt --rate 100/minute --attempts 3 --output pages.jsonl --resume
  paceline map fetch pages.csv --csv --id url --key 'host/{.host}' --limit 'host/*=2/second'
  echo '{"id": "a", "payload": {"text": "hi"}}' | paceline map echo --jsonl

Each result is a line like {"index":0,"ok":true,"value":"hi","attempts":1}.
Exits with 0 if all are ok, 1 if some item failed, 2 on bad usage or input and 3 if the call failed."#)]
pub struct Args {
    /// The handler to run, as registered by workers
    handler: String,
    #[command(flatten)]
    batch: BatchFlags,
    #[command(flatten)]
    connection: ConnectionFlags,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let batch = Batch::open(args.batch, OnNul::Warn)?;
    let client = args.connection.connect().await?;
    let notices = Notices::new(args.connection.address(), Some(&args.handler));
    batch.run(client.job(args.handler), notices, async {}).await
}
