//! `paceline bench map`, `item` and `worker`.

use std::{ops::Range, sync::Arc};

use clap::value_parser;
use tokio::{task::JoinSet, time::Instant};

use super::{
    common_flags::CommonFlags,
    failures::{propagate_panic, wrong_answer},
    keys::{KeyFlags, Keys},
    latency::Latencies,
    limits::{INEXHAUSTIBLE, Limits},
};
use crate::{
    cli::exit::Failure,
    client::{Client, Error, Item, Worker},
};

const HANDLER: &str = "bench";

#[derive(clap::Args)]
struct WorkerFlags {
    /// The number of workers to run in this process. Use 0 if they run in other processes
    #[arg(long, value_name = "N", default_value = "1")]
    workers: u16,
    /// The number of slots per worker
    #[arg(long, value_name = "N", default_value = "1024")]
    slots: u32,
}

#[derive(clap::Args)]
pub struct MapArgs {
    /// The total number of items
    #[arg(long, value_name = "N", default_value = "200000", value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    items: u64,
    /// The number of concurrent jobs. The items are divided between them
    #[arg(long, value_name = "N", default_value = "1", value_parser = value_parser!(u64).range(1..=10_000))]
    jobs: u64,
    /// Make each item claim a token from one of this many keys [default: no claims]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=Keys::MAX_COUNT))]
    keys: Option<u64>,
    /// Each key's limit, of any kind but `concurrent`
    #[arg(long, value_name = "R", default_value = INEXHAUSTIBLE, requires = "keys")]
    rate: Limits,
    #[command(flatten)]
    key_flags: KeyFlags,
    #[command(flatten)]
    workers: WorkerFlags,
    #[command(flatten)]
    common: CommonFlags,
}

#[derive(clap::Args)]
pub struct ItemArgs {
    /// The number of items. Each runs as a separate job
    #[arg(long, value_name = "N", default_value = "2000", value_parser = value_parser!(u64).range(1..=10_000_000))]
    items: u64,
    #[command(flatten)]
    workers: WorkerFlags,
    #[command(flatten)]
    common: CommonFlags,
}

#[derive(clap::Args)]
pub struct WorkerArgs {
    #[command(flatten)]
    workers: WorkerFlags,
    #[command(flatten)]
    common: CommonFlags,
}

impl WorkerFlags {
    fn start(&self, clients: &[Client]) -> JoinSet<Result<(), Error>> {
        let worker = |client| {
            let worker = Worker::new(client).handler(HANDLER, async |n: u64, _| Ok(n));
            worker.slots(self.slots).name(HANDLER).run()
        };
        let clients = clients.iter().cycle().take(self.workers.into());
        clients.map(worker).collect()
    }

    /// Runs the workers until `load` finishes. If a worker fails first, its error is returned.
    async fn run_during<T>(
        &self,
        clients: &[Client],
        load: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let mut workers = self.start(clients);
        tokio::select! {
            outcome = load => outcome,
            Some(Ok(Err(error))) = workers.join_next() => Err(error.into()),
        }
    }
}

pub async fn worker(args: WorkerArgs) -> Result<(), Failure> {
    let clients = args.common.connect().await?;
    args.workers
        .run_during(&clients, std::future::pending())
        .await
}

pub async fn map(args: MapArgs) -> Result<(), Failure> {
    let clients = args.common.connect().await?;
    let keys = args
        .keys
        .map(|count| Arc::new(args.key_flags.keys(count, args.rate.clone())));
    let load = async {
        let (start, mut jobs) = (Instant::now(), JoinSet::new());
        for (job, client) in (0..args.jobs).zip(clients.iter().cycle()) {
            let numbers = job * args.items / args.jobs..(job + 1) * args.items / args.jobs;
            jobs.spawn(run_echo_job(client.clone(), numbers, keys.clone()));
        }
        let mut attempts = 0;
        while let Some(job) = jobs.join_next().await {
            attempts += propagate_panic(job)?;
        }
        // A repeated attempt takes an extra token from an unknown key, so the balances can be
        // checked only if every item ran once.
        let claims = (attempts == args.items).then_some(attempts);
        Ok(((attempts, start.elapsed().as_secs_f64()), claims))
    };
    let load = args.workers.run_during(&clients, load);
    let (attempts, seconds) = match &keys {
        Some(keys) => keys.run_and_verify(&clients[0], load).await?,
        None => load.await?.0,
    };
    args.common.print(vec![
        ("items", args.items as f64),
        ("attempts", attempts as f64),
        ("seconds", seconds),
        ("items_per_second", (args.items as f64 / seconds).round()),
    ])
}

pub async fn item(args: ItemArgs) -> Result<(), Failure> {
    let clients = args.common.connect().await?;
    let load = async {
        // The first job is not measured, because it may have to wait for a worker to register.
        run_echo_job(clients[0].clone(), 0..1, None).await?;
        let mut latencies = Latencies::default();
        for number in 0..args.items {
            let start = Instant::now();
            run_echo_job(clients[0].clone(), number..number + 1, None).await?;
            latencies.record(start.elapsed());
        }
        Ok(latencies.measurements(false))
    };
    let measurements = args.workers.run_during(&clients, load).await?;
    args.common.print(measurements)
}

/// Runs one job, checks that each number comes back exactly once, and returns the attempt count.
async fn run_echo_job(
    client: Client,
    numbers: Range<u64>,
    keys: Option<Arc<Keys>>,
) -> Result<u64, Failure> {
    let item = move |number| match &keys {
        Some(keys) => Item::new(number).claim(keys.claim(number)),
        None => Item::new(number),
    };
    let job = client.job::<u64>(HANDLER).name(HANDLER);
    let mut results = job.map(numbers.clone().map(item));
    let mut is_answered = vec![false; (numbers.end - numbers.start) as usize];
    let mut attempts = 0;
    while let Some(result) = results.next().await {
        let result = result?;
        let value = result.outcome.map_err(Failure::call_failed)?;
        let is_first = (is_answered.get_mut(result.index as usize))
            .is_some_and(|is_answered| !std::mem::replace(is_answered, true));
        if !is_first || value != numbers.start + result.index {
            return Err(wrong_answer(format!("item {} got {value}", result.index)));
        }
        attempts += u64::from(result.attempts);
    }
    match is_answered.iter().position(|is_answered| !is_answered) {
        Some(index) => Err(wrong_answer(format!("item {index} got no result"))),
        None => Ok(attempts),
    }
}
