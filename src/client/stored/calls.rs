//! Makes the calls of the StoredJobs service, and sends them again through an outage.
//!
//! A repeat changes nothing, except that one with `retry_failed` also runs the items that have
//! failed since the first was received.

use std::time::Duration;

use tokio::time::sleep;
use tonic::{Response, Status};

use crate::{
    client::{Client, Error, connection::Authorized, reconnect::ReconnectBackoff},
    proto::stored_jobs_client::StoredJobsClient,
};

type Stub = StoredJobsClient<Authorized>;

/// A client, and how long it keeps trying an unavailable server.
#[derive(Clone)]
pub struct Caller {
    pub client: Client,
    pub reconnect_for: Duration,
}

impl Caller {
    pub fn stub(&self) -> Stub {
        Stub::new(self.client.channel())
    }

    /// Makes attempts until one has an answer, or the server has been unavailable for too long.
    pub async fn call<T, F>(&self, mut attempt: impl FnMut(Stub) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut backoff = ReconnectBackoff::new(self.reconnect_for);
        loop {
            let status = match attempt(self.stub()).await {
                Ok(response) => return Ok(response.into_inner()),
                Err(status) => status,
            };
            sleep(self.delay_after(status, &mut backoff)?).await;
        }
    }

    /// Returns the delay before a failed call is sent again, or its error if it should not be.
    pub fn delay_after(
        &self,
        status: Status,
        backoff: &mut ReconnectBackoff,
    ) -> Result<Duration, Error> {
        let error = self.client.error(status);
        if matches!(error, Error::Unavailable { .. })
            && let Some(delay) = backoff.next_delay()
        {
            tracing::debug!(%error, "sending a stored job's call again");
            return Ok(delay);
        }
        Err(error)
    }
}
