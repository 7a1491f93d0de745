//! The builders for a job and its retry policy.

use std::{fmt, marker::PhantomData, time::Duration};

use futures_util::{Stream, StreamExt, stream};

use super::{Item, Map, settings::JobSettings};
use crate::{
    client::{Claim, Client, FromPayload, Limit, LimitSpec, reconnect::DEFAULT_RECONNECT_FOR},
    proto,
    wire::duration,
};

impl Client {
    /// Returns a job that runs `handler` and decodes its values as `T`.
    pub fn job<T: FromPayload>(&self, handler: impl Into<String>) -> Job<T> {
        let settings = JobSettings {
            client: self.clone(),
            spec: proto::JobSpec {
                handler: handler.into(),
                ..Default::default()
            },
            reconnect_for: DEFAULT_RECONNECT_FOR,
        };
        Job {
            settings,
            value: PhantomData,
        }
    }
}

/// A handler's name and options, which you can [`map`](Job::map) over items, or
/// [`submit`](Job::submit) with them, any number of times.
///
/// ```
/// # use paceline::client::{Client, Limit, Retry, Text};
/// # async fn example(client: Client) -> Result<(), Box<dyn std::error::Error>> {
/// let fetch = client
///     .job::<Text>("fetch")
///     .rate(Limit::per_second(10))
///     .retry(Retry::attempts(3));
/// let pages = fetch.map(["/a", "/b"]).gather().await.into_values()?;
///
/// // A clone overrides options for one call.
/// let urgent = fetch.clone().priority(1).map(["/c"]).gather().await;
/// # Ok(()) }
/// ```
#[must_use]
pub struct Job<T> {
    pub(crate) settings: JobSettings,
    value: PhantomData<fn() -> T>,
}

impl<T: FromPayload> Job<T> {
    /// Runs the handler over `items`, which are read no further ahead than the window. An item is
    /// anything that is [`IntoPayload`](crate::client::IntoPayload), or an [`Item`].
    ///
    /// The iterator must not block: use [`Job::map_stream`] for items that arrive over time.
    pub fn map<'a, I>(&self, items: I) -> Map<'a, T>
    where
        I: IntoIterator<Item: Into<Item>, IntoIter: Send + 'a>,
    {
        self.map_stream(stream::iter(items))
    }

    /// Like [`Job::map`], but for a stream. Each item is sent as soon as the stream yields it.
    pub fn map_stream<'a, S>(&self, items: S) -> Map<'a, T>
    where
        S: Stream<Item: Into<Item>> + Send + 'a,
    {
        Map::new(self.settings.clone(), items.map(Into::into).boxed())
    }

    /// Sets the maximum number of attempts running at once. The default, zero, allows as many as
    /// the workers have slots.
    pub fn concurrency(mut self, concurrency: u32) -> Self {
        self.settings.spec.concurrency = concurrency;
        self
    }

    /// Limits the job with a private bucket, from which every attempt takes one token.
    pub fn rate(self, limit: Limit) -> Self {
        self.rate_spec(limit.into())
    }

    /// Like [`Job::rate`], but for limits of any kind.
    pub fn rate_spec(mut self, limits: LimitSpec) -> Self {
        let spec = &mut self.settings.spec;
        (spec.rate_limit, spec.rate_limit_spec) = limits.encode();
        self
    }

    /// Adds a claim on a shared bucket, which every attempt takes. It replaces any earlier claim on
    /// the same key.
    pub fn claim(mut self, claim: impl Into<Claim>) -> Self {
        let claim = claim.into().0;
        self.settings
            .spec
            .claims
            .retain(|other| other.key != claim.key);
        self.settings.spec.claims.push(claim);
        self
    }

    /// Sets the policy for retrying failed items. The default is one attempt.
    pub fn retry(mut self, retry: Retry) -> Self {
        self.settings.spec.retry = Some(retry.0);
        self
    }

    /// Sets the time limit for one attempt. The default is no limit.
    pub fn task_timeout(mut self, timeout: Duration) -> Self {
        self.settings.spec.task_timeout = Some(duration::encode(timeout));
        self
    }

    /// Sets the time limit for the whole job, including reconnections. The default is no limit.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.spec.timeout = Some(duration::encode(timeout));
        self
    }

    /// Sets whether results are yielded in input order. By default they are yielded as they finish.
    pub fn ordered(mut self, ordered: bool) -> Self {
        self.settings.spec.ordered = ordered;
        self
    }

    /// Sets the maximum number of items that have been read but have no result yet. The default,
    /// zero, means 4,096.
    pub fn window(mut self, items: u32) -> Self {
        self.settings.spec.window = items;
        self
    }

    /// Ends the job once this many items have failed. The default, zero, means no limit. A value
    /// that cannot be decoded as `T` does not count.
    pub fn max_errors(mut self, items: u32) -> Self {
        self.settings.spec.max_errors = items;
        self
    }

    /// Sets the priority for tokens and for worker slots. Higher is served first, and the default
    /// is 0.
    pub fn priority(mut self, priority: i32) -> Self {
        self.settings.spec.priority = priority;
        self
    }

    /// Sets how long the job waits when it has work but no worker. The default is 30 s, or for
    /// ever in a stored job.
    pub fn worker_wait(mut self, wait: Duration) -> Self {
        self.settings.spec.worker_wait = Some(duration::encode(wait));
        self
    }

    /// Sets how many times an item is run again after losing its worker. The default is 3.
    pub fn max_worker_losses(mut self, losses: u32) -> Self {
        self.settings.spec.max_worker_losses = Some(losses);
        self
    }

    /// Sets how many times an item is run again after a throttle. The default is 10.
    pub fn max_throttles(mut self, throttles: u32) -> Self {
        self.settings.spec.max_throttles = Some(throttles);
        self
    }

    /// Sets a label for logs and the status page.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.spec.name = name.into();
        self
    }

    /// Makes the job private to the workers with the same token. It is for the Python package.
    #[doc(hidden)]
    pub fn pairing_token(mut self, token: &[u8]) -> Self {
        self.settings.spec.pairing_token = token.into();
        self
    }

    /// Sets how long to keep retrying an unavailable server. The default is 60 s. Items without a
    /// result are sent again, so they may run twice. With zero, no item is sent again.
    pub fn reconnect_for(mut self, duration: Duration) -> Self {
        self.settings.reconnect_for = duration;
        self
    }
}

impl<T> Clone for Job<T> {
    fn clone(&self) -> Self {
        Self {
            settings: self.settings.clone(),
            value: PhantomData,
        }
    }
}

impl<T> fmt::Debug for Job<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.fmt(f)
    }
}

/// The policy for retrying a failed item. The default is 3 attempts, 1 s and then 2 s apart.
#[derive(Debug, Clone, Default, PartialEq)]
#[must_use]
pub struct Retry(proto::RetryPolicy);

impl Retry {
    /// Allows this many attempts, including the first. Lost and throttled attempts do not count.
    pub fn attempts(attempts: u32) -> Self {
        Self(proto::RetryPolicy {
            // On the wire, zero would mean three.
            attempts: attempts.max(1),
            ..Default::default()
        })
    }

    /// Sets the first delay, which doubles with each retry. The default is 1 s.
    pub fn backoff(mut self, backoff: Duration) -> Self {
        self.0.backoff = Some(duration::encode(backoff));
        self
    }

    /// Sets the maximum delay. The default is 60 s.
    pub fn max_delay(mut self, delay: Duration) -> Self {
        self.0.max_delay = Some(duration::encode(delay));
        self
    }

    /// Sets whether each delay is multiplied by a random factor from 0.5 to 1.5. It is by default.
    pub fn jitter(mut self, jitter: bool) -> Self {
        self.0.jitter = Some(jitter);
        self
    }

    /// Retries only errors of these types. A task timeout has the type `timeout`.
    pub fn on(mut self, error_types: impl IntoIterator<Item: Into<String>>) -> Self {
        self.0.on = error_types.into_iter().map(Into::into).collect();
        self
    }
}
