//! `paceline bench`, which load-tests a running server and checks its responses.

mod acquire;
mod common_flags;
mod decisions;
mod failures;
mod jobs;
mod keys;
mod latency;
mod limits;
mod measurements;

use failures::propagate_panic;

use super::exit::Failure;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  paceline bench decisions --pace 20000 --duration 30s
  paceline bench decisions --batch 100 --keys 1000000
  paceline bench decisions --rate '1e11/hour sliding'
  paceline bench map --items 1000000

It uses keys under --prefix, with inline limits, and the handler `bench`. It refunds its tokens at
the end, even after Ctrl-C. Exits with 1 if a response is wrong.")]
pub struct Args {
    #[command(subcommand)]
    benchmark: Benchmark,
}

#[derive(clap::Subcommand)]
enum Benchmark {
    /// Measure TryConsume or BatchTryConsume, and check the buckets' balances afterwards
    Decisions(decisions::Args),
    /// Measure Acquire calls that wait in line on one key, and check that they keep to its rate
    Line(acquire::Args),
    /// Measure job throughput, and check that every item gets exactly one result
    Map(jobs::MapArgs),
    /// Measure job latency, by running one-item jobs one after another
    Item(jobs::ItemArgs),
    /// Run only the workers for `bench map` and `bench item`, until stopped
    Worker(jobs::WorkerArgs),
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let run = async {
        match args.benchmark {
            Benchmark::Decisions(args) => decisions::run(args).await,
            Benchmark::Line(args) => acquire::run(args).await,
            Benchmark::Map(args) => jobs::map(args).await,
            Benchmark::Item(args) => jobs::item(args).await,
            Benchmark::Worker(args) => jobs::worker(args).await,
        }
    };
    // Spawning moves the benchmark to the thread that runs the connections, so that no measurement
    // includes a handoff between threads.
    propagate_panic(tokio::spawn(run).await)
}
