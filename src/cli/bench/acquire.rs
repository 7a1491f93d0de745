//! `paceline bench line`, which measures Acquire calls that wait on one key.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use clap::value_parser;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use super::{
    common_flags::{CommonFlags, parse_run_duration},
    failures::{limit_overridden, propagate_panic, wrong_answer},
    keys::KeyFlags,
    limits::Limits,
};
use crate::{
    cli::exit::Failure,
    client::{BucketState, Error},
};

/// A bucket may grant this many extra seconds of refill, to make up for a late timer (B2 in docs/rules.md).
const TIMER_SLACK_SECONDS: f64 = 0.01;

#[derive(clap::Args)]
pub struct Args {
    /// How long to run. The first tenth is a warm-up, and is not measured
    #[arg(long, value_name = "D", default_value = "5s", value_parser = parse_run_duration)]
    duration: Duration,
    /// The key's limit, of any kind but `concurrent`
    #[arg(long, value_name = "R", default_value = "5000")]
    rate: Limits,
    /// The number of concurrent callers. Each calls Acquire again as soon as it gets a token
    #[arg(long, value_name = "N", default_value = "256", value_parser = value_parser!(u32).range(1..=1_000_000))]
    waiters: u32,
    #[command(flatten)]
    key_flags: KeyFlags,
    #[command(flatten)]
    common: CommonFlags,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let clients = args.common.connect().await?;
    let claim = args.key_flags.keys(1, args.rate.clone()).claim(0);
    let read = clients[0].try_consume(claim.clone().tokens(0)).await?;
    let has_limits = |bucket: &BucketState| match (args.rate.spec.as_bucket(), &bucket.limit_spec) {
        (None, Some(spec)) => args
            .rate
            .could_report(bucket.limit.map(|limit| limit.capacity), spec),
        (limit, _) => limit.is_some() && limit == bucket.limit,
    };
    if let Some(bucket) = read.buckets.iter().find(|bucket| !has_limits(bucket)) {
        return Err(limit_overridden(&bucket.key));
    }
    let (start, granted) = (Instant::now(), Arc::new(AtomicU64::new(0)));
    let mut waiters = JoinSet::<Error>::new();
    for client in clients.iter().cycle().take(args.waiters as usize) {
        let (client, claim, granted) = (client.clone(), claim.clone(), granted.clone());
        waiters.spawn(async move {
            loop {
                if let Err(error) = client.acquire(&claim).await {
                    return error;
                }
                granted.fetch_add(1, Relaxed);
            }
        });
    }
    let mut count_after = async |duration| {
        tokio::select! {
            Some(failed) = waiters.join_next() => Err(propagate_panic(failed)),
            () = sleep(duration) => Ok((granted.load(Relaxed) as f64, start.elapsed().as_secs_f64())),
        }
    };
    let (warmup_grants, warmup_seconds) = count_after(args.duration / 10).await?;
    let (total_grants, total_seconds) = count_after(args.duration * 9 / 10).await?;

    let rate = args.rate.rate();
    let span = Duration::from_secs_f64(total_seconds + TIMER_SLACK_SECONDS);
    if total_grants > args.rate.max_grants(span) {
        return Err(wrong_answer(format!(
            "{total_grants} grants in {total_seconds:.3} s, at {rate} a second"
        )));
    }
    let (grants, seconds) = (total_grants - warmup_grants, total_seconds - warmup_seconds);
    let measured_rate = grants / seconds;
    args.common.print(vec![
        ("grants", grants),
        ("seconds", seconds),
        ("grants_per_second", measured_rate),
        ("percent_of_rate", 100.0 * measured_rate / rate),
    ])
}
