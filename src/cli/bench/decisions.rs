//! `paceline bench decisions`, which measures TryConsume and BatchTryConsume.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use clap::value_parser;
use parking_lot::Mutex;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until},
};

use super::{
    common_flags::{CommonFlags, parse_run_duration},
    failures::{limit_overridden, propagate_panic, wrong_answer},
    keys::{KeyFlags, Keys},
    latency::Latencies,
    limits::{INEXHAUSTIBLE, Limits},
};
use crate::{
    cli::exit::Failure,
    client::Client,
    proto::{self, batch_answer::Outcome, paceline_client::PacelineClient},
    wire::{headers::tokens_left, sizes::MAX_BATCH_REQUESTS, syntax::Rate},
};

#[derive(clap::Args)]
pub struct Args {
    /// How long to run
    #[arg(long, value_name = "D", default_value = "5s", value_parser = parse_run_duration)]
    duration: Duration,
    /// Stop after this many calls, if that comes first
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    calls: Option<u64>,
    /// Send calls at this rate, and measure latency from each call's scheduled time, to within 2 ms
    /// [default: as fast as the server responds]
    #[arg(long, value_name = "R")]
    pace: Option<Rate>,
    /// The maximum number of concurrent calls
    #[arg(long, value_name = "N", default_value = "256", value_parser = value_parser!(u32).range(1..=100_000))]
    in_flight: u32,
    /// Use BatchTryConsume, with this many decisions per call [default: use TryConsume]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=MAX_BATCH_REQUESTS as u64))]
    batch: Option<u64>,
    /// Call through the Rust client, which gathers concurrent calls into batches [default: a request for each]
    #[arg(long, conflicts_with = "batch")]
    client: bool,
    /// The number of keys to spread the decisions over
    #[arg(long, value_name = "N", default_value = "1", value_parser = value_parser!(u64).range(1..=Keys::MAX_COUNT))]
    keys: u64,
    /// Each key's limit, of any kind but `concurrent`. It must be high enough to allow every call
    #[arg(long, value_name = "R", default_value = INEXHAUSTIBLE)]
    rate: Limits,
    #[command(flatten)]
    key_flags: KeyFlags,
    #[command(flatten)]
    common: CommonFlags,
}

struct Run {
    args: Args,
    keys: Keys,
    start: Instant,
    next_call: AtomicU64,
    answered: AtomicU64,
    latencies: Mutex<Latencies>,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let clients = args.common.connect().await?;
    let run = Arc::new(Run {
        keys: args.key_flags.keys(args.keys, args.rate.clone()),
        args,
        start: Instant::now(),
        next_call: AtomicU64::new(0),
        answered: AtomicU64::new(0),
        latencies: Mutex::default(),
    });
    let load = async {
        let mut callers = JoinSet::new();
        for client in clients.iter().cycle().take(run.args.in_flight as usize) {
            callers.spawn(run.clone().keep_calling(client.clone()));
        }
        while let Some(caller) = callers.join_next().await {
            propagate_panic(caller)?;
        }
        let seconds = run.start.elapsed().as_secs_f64();
        Ok((seconds, Some(run.answered.load(Relaxed))))
    };
    let seconds = run.keys.run_and_verify(&clients[0], load).await?;
    let decisions = run.answered.load(Relaxed);
    let mut measurements = vec![
        ("decisions", decisions as f64),
        ("seconds", seconds),
        ("decisions_per_second", (decisions as f64 / seconds).round()),
    ];
    measurements.extend(run.latencies.lock().measurements(run.args.pace.is_some()));
    run.args.common.print(measurements)
}

impl Run {
    async fn keep_calling(self: Arc<Self>, client: Client) -> Result<(), Failure> {
        let (args, size) = (&self.args, self.args.batch.unwrap_or(1));
        let (end, mut stub) = (
            self.start + args.duration,
            PacelineClient::new(client.channel()),
        );
        // The calls that are sent have consecutive numbers with no gaps, so the balance check can
        // work out how many claims each key received.
        while Instant::now() < end {
            let call = self.next_call.fetch_add(1, Relaxed);
            let due_time = |pace: Rate| {
                let seconds = call as f64 * pace.per.as_secs_f64() / pace.tokens;
                self.start + Duration::from_secs_f64(seconds.min(args.duration.as_secs_f64() + 1.0))
            };
            let due = args.pace.map(due_time);
            if args.calls.is_some_and(|max| call >= max) || due.is_some_and(|due| due >= end) {
                break;
            }
            if let Some(due) = due.filter(|&due| due > Instant::now()) {
                sleep_until(due).await;
            }
            let sent = due.unwrap_or_else(Instant::now);
            let failed = |status| client.error(status);
            if args.client {
                let decision = client.try_consume(self.keys.claim(call)).await?;
                if !decision.allowed {
                    return Err(out_of_tokens(&self.keys.for_claim(call)));
                }
            } else if args.batch.is_none() {
                let response = stub.try_consume(self.request(call)).await;
                check_response(response.map_err(failed)?.get_ref(), &args.rate)?;
            } else {
                let requests = (call * size..(call + 1) * size).map(|n| self.request(n));
                let requests = requests.collect();
                let batch = stub.batch_try_consume(proto::BatchTryConsumeRequest { requests });
                check_batch(batch.await.map_err(failed)?.get_ref(), size, &args.rate)?;
            }
            self.latencies.lock().record(sent.elapsed());
            self.answered.fetch_add(size, Relaxed);
        }
        Ok(())
    }

    fn request(&self, number: u64) -> proto::TryConsumeRequest {
        let (limit, limit_spec) = self.args.rate.spec.encode();
        let claim = proto::Claim {
            key: self.keys.for_claim(number),
            limit,
            limit_spec,
            ..Default::default()
        };
        proto::TryConsumeRequest {
            claims: vec![claim],
            priority: 0,
            ..Default::default()
        }
    }
}

fn check_response(response: &proto::TryConsumeResponse, limits: &Limits) -> Result<(), Failure> {
    let has_limits = |bucket: &proto::BucketState| {
        limits.could_report(
            bucket.limit.and_then(|limit| limit.capacity),
            &bucket.limit_spec,
        )
    };
    match &response.buckets[..] {
        [bucket] if !has_limits(bucket) => Err(limit_overridden(&bucket.key)),
        [_] if response.allowed() => Ok(()),
        [bucket] if tokens_left(bucket) == 0 => Err(out_of_tokens(&bucket.key)),
        _ => Err(wrong_answer(format!("{response:?}"))),
    }
}

fn out_of_tokens(key: &str) -> Failure {
    Failure::usage(format!(
        "{key:?} ran out of tokens: pass a higher --rate, such as '1e11/hour sliding'"
    ))
}

fn check_batch(
    batch: &proto::BatchTryConsumeResponse,
    size: u64,
    limits: &Limits,
) -> Result<(), Failure> {
    if batch.answers.len() as u64 != size {
        return Err(wrong_answer(format!(
            "a batch of {size} requests got {} answers",
            batch.answers.len()
        )));
    }
    batch
        .answers
        .iter()
        .try_for_each(|answer| match &answer.outcome {
            Some(Outcome::Response(response)) => check_response(response, limits),
            Some(Outcome::Error(error)) => Err(Failure::call_failed(&error.message)),
            None => Err(wrong_answer("an answer in a batch is empty")),
        })
}
