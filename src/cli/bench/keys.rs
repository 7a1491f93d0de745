//! Generates the keys for one run, and checks that each bucket's balance fell by what it granted.

use std::{
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use futures_util::{TryStreamExt, stream::FuturesUnordered};
use tokio::time::Instant;

use super::{failures::wrong_answer, limits::Limits};
use crate::{
    cli::{exit::Failure, stop_signals::StopSignals},
    client::{Adjustment, BucketState, Claim, Client},
    wire::sizes::MAX_CLAIMS,
};

/// Each pass over the keys steps through them by one of these primes. They are larger than any key
/// count, so a pass visits every key exactly once. Only the first pass uses the first prime, so
/// that later passes do not read the keys in the order in which they were stored.
const STRIDES: [u128; 4] = [2_654_435_761, 2_246_822_519, 3_266_489_917, 668_265_263];
/// The maximum number of concurrent calls while checking or refunding the buckets.
const MAX_CONCURRENT_CALLS: usize = 16;

#[derive(clap::Args)]
pub struct KeyFlags {
    /// The prefix of every key. With the default, keys are 16 bytes long
    #[arg(long, value_name = "TEXT", default_value = "bench/")]
    prefix: String,
}

pub struct Keys {
    /// The `--prefix`, followed by a random id for this run.
    prefix: String,
    count: u64,
    limits: Limits,
    created: Instant,
    /// The number of claims that have been assigned a key.
    claims_issued: AtomicU64,
}

impl KeyFlags {
    pub fn keys(&self, count: u64, limits: Limits) -> Keys {
        let run_id: String = (0..4).map(|_| fastrand::alphanumeric()).collect();
        Keys {
            prefix: format!("{}{run_id}", self.prefix),
            count,
            limits,
            created: Instant::now(),
            claims_issued: AtomicU64::new(0),
        }
    }
}

impl Keys {
    /// Keys are numbered with six hexadecimal digits.
    pub const MAX_COUNT: u64 = 1 << 24;

    /// Returns the claim with this sequence number.
    pub fn claim(&self, number: u64) -> Claim {
        Claim::new(self.for_claim(number)).limit_spec(self.limits.spec.clone())
    }

    /// Returns the key for the claim with this sequence number.
    pub fn for_claim(&self, number: u64) -> String {
        self.claims_issued.fetch_max(number + 1, Relaxed);
        self.key(number)
    }

    /// Runs `load`, which returns its result and, if known, how many claims it made. Then checks
    /// that each claim took one token. The tokens are refunded even after an error or a signal,
    /// because the buckets would otherwise take years to refill.
    pub async fn run_and_verify<T>(
        &self,
        client: &Client,
        load: impl Future<Output = Result<(T, Option<u64>), Failure>>,
    ) -> Result<T, Failure> {
        let mut signals = StopSignals::install().map_err(Failure::usage)?;
        let checked = async {
            let (measurements, claims) = load.await?;
            if let Some(claims) = claims {
                self.check_balances(client, claims).await?;
            }
            Ok(measurements)
        };
        let outcome = tokio::select! {
            outcome = checked => outcome,
            code = signals.next() => Err(Failure::silent(code)),
        };
        let refunded = tokio::select! {
            refunded = self.refund(client) => refunded,
            code = signals.next() => Err(Failure::silent(code)),
        };
        outcome.and_then(|measurements| refunded.map(|()| measurements))
    }

    fn key(&self, number: u64) -> String {
        let stride = match number / self.count {
            0 => STRIDES[0],
            pass => STRIDES[1 + pass as usize % (STRIDES.len() - 1)],
        };
        let position = u128::from(number) * stride % u128::from(self.count);
        format!("{}{position:06x}", self.prefix)
    }

    /// Checks each used bucket's balance. Keys are visited in the order of the last pass, which may
    /// be incomplete, so the first `remainder` of them have had one more claim than the rest.
    async fn check_balances(&self, client: &Client, claims: u64) -> Result<(), Failure> {
        let (passes, remainder) = (claims / self.count, claims % self.count);
        let check = async |positions: Range<u64>| {
            let key = |position| self.key(passes * self.count + position);
            let read = |position| {
                Claim::new(key(position))
                    .tokens(0)
                    .limit_spec(self.limits.spec.clone())
            };
            let reads: Vec<_> = positions.clone().map(read).collect();
            for (position, bucket) in positions.zip(client.try_consume(reads).await?.buckets) {
                let taken = passes + u64::from(position < remainder);
                self.check_balance(&bucket, taken)?;
            }
            Ok(())
        };
        for_each_chunk(self.count.min(claims), check).await
    }

    /// Checks that each limit lost the tokens that were taken, less any that may have returned.
    fn check_balance(&self, bucket: &BucketState, taken: u64) -> Result<(), Failure> {
        for (index, limit) in self.limits.parts.iter().enumerate() {
            let state = bucket.parts.get(index).unwrap_or(bucket);
            let lost = limit.capacity as f64 - state.remaining.floor();
            let returned = limit
                .max_refill(self.created.elapsed())
                .floor()
                .min(taken as f64);
            if !(taken as f64 - returned..=taken as f64).contains(&lost) {
                let key = &bucket.key;
                return Err(wrong_answer(format!(
                    "{key:?} granted {taken}, but lost {lost}"
                )));
            }
        }
        Ok(())
    }

    async fn refund(&self, client: &Client) -> Result<(), Failure> {
        let capacities = self.limits.parts.iter().map(|part| part.capacity);
        let tokens = capacities.max().unwrap_or_default() as i64;
        let fill =
            |number| Adjustment::new(self.key(number), tokens).limit_spec(self.limits.spec.clone());
        let refund = async |numbers: Range<u64>| {
            let refunds: Vec<_> = numbers.map(fill).collect();
            Ok(client.adjust(refunds).await.map(drop)?)
        };
        for_each_chunk(self.count.min(self.claims_issued.load(Relaxed)), refund).await
    }
}

/// Splits `0..keys` into ranges that fit in one request, and runs `call` on several concurrently.
async fn for_each_chunk<F: Future<Output = Result<(), Failure>>>(
    keys: u64,
    call: impl Fn(Range<u64>) -> F,
) -> Result<(), Failure> {
    let mut calls = FuturesUnordered::new();
    for first in (0..keys).step_by(MAX_CLAIMS) {
        if calls.len() == MAX_CONCURRENT_CALLS {
            calls.try_next().await?;
        }
        calls.push(call(first..keys.min(first + MAX_CLAIMS as u64)));
    }
    calls.try_collect().await
}
