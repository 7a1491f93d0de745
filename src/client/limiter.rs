//! The limiter calls: TryConsume, Acquire, Adjust and Pause. The client repeats one only if it is
//! certain that the call had no effect, because otherwise it might count twice.

use std::time::Duration;

use futures_util::{TryFutureExt, future::BoxFuture};

use super::{
    Adjustment, BucketState, Claim, Claims, Client, Decision, Error, Grant, Lease, resend,
    responses::{decode_states, duration_or_zero},
};
use crate::{proto, wire::duration};

impl Client {
    /// Takes tokens if they are available now. A refusal is a normal response, not an error.
    ///
    /// Concurrent calls on a client and its clones share requests. A lone call is sent at once.
    ///
    /// ```
    /// # use paceline::client::{Claim, Client, Error};
    /// # async fn example(client: Client) -> Result<(), Error> {
    /// let decision = client.try_consume("user/42").await?;
    /// if !decision.allowed {
    ///     println!("come back in {:?}", decision.retry_after);
    /// }
    /// # Ok(()) }
    /// ```
    pub fn try_consume(&self, claims: impl Into<Claims>) -> TryConsume {
        TryConsume {
            client: self.clone(),
            request: proto::TryConsumeRequest {
                claims: claims.into().0,
                ..Default::default()
            },
        }
    }

    /// Waits in line for tokens. Dropping the future cancels the wait.
    ///
    /// If the server stops meanwhile, the call moves to another replica at the same address. It
    /// fails with [`Error::Unavailable`] if it finds none in about 8 s.
    ///
    /// ```
    /// # use paceline::client::{Claim, Client, Error};
    /// # use std::time::Duration;
    /// # async fn example(client: Client) -> Result<(), Error> {
    /// let claims = [Claim::new("llm/requests"), Claim::new("llm/tokens").tokens(800)];
    /// match client.acquire(claims).max_wait(Duration::from_secs(5)).await {
    ///     Ok(grant) => println!("waited {:?}", grant.waited),
    ///     Err(Error::RateLimited { retry_after, .. }) => println!("try again in {retry_after:?}"),
    ///     Err(other) => return Err(other),
    /// }
    /// # Ok(()) }
    /// ```
    pub fn acquire(&self, claims: impl Into<Claims>) -> Acquire {
        Acquire {
            client: self.clone(),
            request: proto::AcquireRequest {
                claims: claims.into().0,
                ..Default::default()
            },
        }
    }

    /// Corrects balances, and returns one state for each adjustment.
    pub async fn adjust(
        &self,
        adjustments: impl IntoIterator<Item = Adjustment>,
    ) -> Result<Vec<BucketState>, Error> {
        let adjustments = adjustments.into_iter().map(|one| one.0).collect();
        let request = &proto::AdjustRequest { adjustments };
        let attempt = |_| async move { self.stub().adjust(request.clone()).await };
        let response = self.connection.call(attempt).await?;
        Ok(decode_states(response.buckets))
    }

    /// Pauses a bucket for every caller, for example after an upstream's `Retry-After`. Pass its
    /// key, or a [`Claim`] to supply an inline limit. Returns how long the bucket is paused, which is
    /// longer than `duration` if an earlier pause ends later.
    pub async fn pause(
        &self,
        bucket: impl Into<Claim>,
        duration: Duration,
    ) -> Result<Duration, Error> {
        let proto::Claim {
            key,
            limit,
            limit_spec,
            ..
        } = bucket.into().0;
        let request = &proto::PauseRequest {
            key,
            duration: Some(duration::encode(duration)),
            limit,
            limit_spec,
        };
        let attempt = |_| async move { self.stub().pause(request.clone()).await };
        let response = self.connection.call(attempt).await?;
        Ok(duration_or_zero(response.paused_for))
    }

    /// Waits until the leases that were dropped, and those of cancelled calls, have been released.
    /// Call this before the runtime stops, or their slots stay taken until they expire. It can take
    /// over 30 s if the server is unavailable, so give it a timeout.
    pub async fn wait_for_releases(&self) {
        self.leases.wait_for_releases().await;
    }

    /// The request's `max_wait` and the response's `waited` count the time on every replica.
    pub(super) async fn send_acquire(
        &self,
        request: &proto::AcquireRequest,
    ) -> Result<(proto::AcquireResponse, Lease), Error> {
        let pending = self.leases.pending(&request.lease, &request.claims);
        let max_wait = request.max_wait.and_then(duration::decode);
        let attempt = |elapsed: Duration| async move {
            let request = proto::AcquireRequest {
                max_wait: max_wait.map(|wait| duration::encode(wait.saturating_sub(elapsed))),
                ..request.clone()
            };
            let mut response = self.stub().acquire(request).await?;
            let waited = &mut response.get_mut().waited;
            *waited = Some(duration::encode(duration_or_zero(*waited) + elapsed));
            Ok(response)
        };
        let response = resend::until_processed(max_wait.or(Some(Duration::MAX)), attempt).await;
        let response = response.map_err(|status| self.error(status));
        pending.settle(response, |response| response.lease.take())
    }
}

/// A call from [`Client::try_consume`], which is made when it is awaited.
#[derive(Debug, Clone)]
#[must_use = "the call is made only when it is awaited"]
pub struct TryConsume {
    client: Client,
    request: proto::TryConsumeRequest,
}

impl TryConsume {
    /// Sets the priority. The call goes ahead only of waiters with a lower one. The default is 0.
    pub fn priority(mut self, priority: i32) -> Self {
        self.request.priority = priority;
        self
    }

    /// Also asks for a [`Lease`], which a key with a `concurrent` limit requires. It costs almost
    /// nothing on other keys.
    pub fn leased(self) -> Leased<Self> {
        Leased {
            call: self,
            ttl: None,
        }
    }

    async fn send(self) -> Result<(Decision, Lease), Error> {
        let (response, lease) = self.client.batcher.try_consume(&self.request).await?;
        let decision = Decision {
            allowed: response.allowed(),
            retry_after: duration_or_zero(response.retry_after),
            buckets: decode_states(response.buckets),
        };
        Ok((decision, lease))
    }
}

impl IntoFuture for TryConsume {
    type Output = Result<Decision, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send().map_ok(|(decision, _)| decision))
    }
}

/// A call from [`Client::acquire`], which is made when it is awaited.
#[derive(Debug, Clone)]
#[must_use = "the call is made only when it is awaited"]
pub struct Acquire {
    client: Client,
    request: proto::AcquireRequest,
}

impl Acquire {
    /// Sets the priority. Higher priorities are served first, and equal ones in order of arrival.
    /// The default is 0.
    pub fn priority(mut self, priority: i32) -> Self {
        self.request.priority = priority;
        self
    }

    /// Makes the call fail with [`Error::RateLimited`] after this long, or immediately if the
    /// tokens cannot be available in time. By default it waits indefinitely.
    pub fn max_wait(mut self, max_wait: Duration) -> Self {
        self.request.max_wait = Some(duration::encode(max_wait));
        self
    }

    /// Also asks for a [`Lease`], which a key with a `concurrent` limit requires. It costs almost
    /// nothing on other keys.
    pub fn leased(self) -> Leased<Self> {
        Leased {
            call: self,
            ttl: None,
        }
    }

    async fn send(self) -> Result<(Grant, Lease), Error> {
        let (response, lease) = self.client.send_acquire(&self.request).await?;
        let grant = Grant {
            waited: duration_or_zero(response.waited),
            buckets: decode_states(response.buckets),
        };
        Ok((grant, lease))
    }
}

impl IntoFuture for Acquire {
    type Output = Result<Grant, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send().map_ok(|(grant, _)| grant))
    }
}

/// A call from [`TryConsume::leased`] or [`Acquire::leased`], which returns a [`Lease`] beside its
/// response. If the call is cancelled or fails, any slots that it took are released.
#[derive(Debug, Clone)]
#[must_use = "the call is made only when it is awaited"]
pub struct Leased<Call> {
    call: Call,
    ttl: Option<Duration>,
}

impl<Call> Leased<Call> {
    /// Sets how long the lease lasts without a renewal, which is how long its slots stay taken if
    /// this process dies. It must be from 100 ms to 24 h, and the default is 30 s.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(ttl);
        self
    }
}

impl IntoFuture for Leased<TryConsume> {
    type Output = Result<(Decision, Lease), Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { mut call, ttl } = self;
        call.request.lease = Some(call.client.leases.request(ttl));
        Box::pin(call.send())
    }
}

impl IntoFuture for Leased<Acquire> {
    type Output = Result<(Grant, Lease), Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { mut call, ttl } = self;
        call.request.lease = Some(call.client.leases.request(ttl));
        Box::pin(call.send())
    }
}
