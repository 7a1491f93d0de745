//! A channel with its token, and the runtime on which the client's background tasks run.

use std::{sync::Arc, time::Duration};

use tokio::{runtime::Handle, task::JoinHandle};
use tonic::{
    Request, Response, Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::Channel,
};

use super::{Error, resend};
use crate::proto::paceline_client::PacelineClient;

/// A channel that adds the client's token to every call.
pub(crate) type Authorized = InterceptedService<Channel, Bearer>;

#[derive(Debug, Clone)]
pub(crate) struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = self.0.clone() {
            request.metadata_mut().insert("authorization", header);
        }
        Ok(request)
    }
}

#[derive(Debug)]
pub(super) struct Connection {
    channel: Channel,
    bearer: Bearer,
    address: Option<Arc<str>>,
    /// The runtime on which the client was created. It drives the channel, so it outlives the
    /// runtime of any one call.
    runtime: Option<Handle>,
}

impl Connection {
    /// `address` is only used in error messages.
    pub fn new(channel: Channel, address: Option<Arc<str>>) -> Self {
        Self {
            channel,
            bearer: Bearer(None),
            address,
            runtime: Handle::try_current().ok(),
        }
    }

    /// Returns the same channel with another token, or with none if `token` is empty.
    pub fn with_token(&self, token: &str) -> Result<Self, Error> {
        let token = token.trim();
        let mut header = AsciiMetadataValue::try_from(format!("Bearer {token}"))
            .map_err(|_| Error::config("the token has a control character: copy it again"))?;
        header.set_sensitive(true);
        Ok(Self {
            channel: self.channel.clone(),
            bearer: Bearer((!token.is_empty()).then_some(header)),
            address: self.address.clone(),
            runtime: self.runtime.clone(),
        })
    }

    pub fn channel(&self) -> Authorized {
        InterceptedService::new(self.channel.clone(), self.bearer.clone())
    }

    pub fn stub(&self) -> PacelineClient<Authorized> {
        PacelineClient::new(self.channel())
    }

    /// Converts the status of a failed call to an error.
    pub fn error(&self, status: Status) -> Error {
        Error::from_status(status, self.address.as_deref())
    }

    /// Makes a call that does not wait for tokens, and resends it while it certainly has no effect.
    pub async fn call<T, F>(&self, attempt: impl FnMut(Duration) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let response = resend::until_processed(None, attempt).await;
        response.map_err(|status| self.error(status))
    }

    /// Cancels a call that takes longer than `timeout`, and reports the server as unavailable.
    pub async fn within<T>(
        &self,
        timeout: Duration,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let outcome = tokio::time::timeout(timeout, call).await;
        outcome.map_err(|_| self.error(Status::unavailable(format!("no answer in {timeout:?}"))))?
    }

    /// Starts a background task. It returns `None` if there is no runtime, and never panics,
    /// because destructors call it from any thread.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> Option<JoinHandle<()>> {
        let runtime = self.runtime.clone().or_else(|| Handle::try_current().ok());
        Some(runtime?.spawn(task))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_token_is_sent_without_surrounding_space() {
        let channel = Channel::from_static("http://127.0.0.1:1").connect_lazy();
        let mut connection = Connection::new(channel, None)
            .with_token("s3cret\n")
            .unwrap();
        let request = connection.bearer.call(Request::new(())).unwrap();
        let header = request.metadata().get("authorization").unwrap();
        assert_eq!(header, "Bearer s3cret");
    }
}
