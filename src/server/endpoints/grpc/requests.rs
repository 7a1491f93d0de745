//! The incoming side of a stream: its request messages, and the caller's credentials.

use std::sync::Arc;

use http::HeaderMap;
use prost::Name;

use crate::{
    fault::Fault,
    server::{
        access::{Access, Permissions},
        endpoints::{
            grpc_status,
            intake::{Intake, Kind, Messages, ReadError, Room, WorkerCheck},
        },
    },
    wire::bounded::{Incoming, Pieces},
};

/// Reads requests. A very large message is decoded in pieces, and each is returned as a request.
pub struct Requests<M> {
    messages: Messages,
    intake: Arc<Intake>,
    current: Pieces<M>,
    room: Option<Room>,
}

impl<M: Name + Default> Requests<M> {
    pub fn new(messages: Messages, intake: Arc<Intake>) -> Self {
        Self {
            messages,
            intake,
            current: Pieces::default(),
            room: None,
        }
    }

    pub fn intake(&self) -> &Intake {
        &self.intake
    }

    /// See [`Messages::set_worker_check`].
    pub fn set_worker_check(&mut self, check: WorkerCheck) {
        self.messages.set_worker_check(check);
    }

    /// Returns the next request, or `None` once the stream has ended, cleanly or not. Only a
    /// message that cannot be read is an error. This method is not cancel safe.
    pub async fn read(&mut self, kind: Kind) -> Result<Option<M>, Fault> {
        // Both of these yields let the other connections on the thread run.
        if self.current.has_more() {
            tokio::task::yield_now().await;
        } else {
            (self.current, self.room) = (Pieces::default(), None);
            tokio::task::coop::consume_budget().await;
            let message = match self.messages.next(&self.intake, kind).await {
                Ok(Some(message)) => message,
                Ok(None) | Err(ReadError::Broken) => return Ok(None),
                Err(ReadError::Refused(fault)) => return Err(fault),
            };
            self.current = Pieces::read(message.bytes).map_err(grpc_status::malformed)?;
            self.room = message.room;
        }
        self.current
            .take()
            .map(Some)
            .map_err(grpc_status::malformed)
    }

    /// Holds the client back until `wait` completes. The last request must be counted elsewhere by now.
    pub async fn hold_back(&mut self, wait: impl Future<Output = ()>) {
        if self.current.has_more() {
            self.room.iter_mut().for_each(Room::mark_undecoded);
        } else {
            // Even an empty remainder of the message would keep all of its memory.
            (self.current, self.room) = (Pieces::default(), None);
        }
        self.messages.hold_back(wait).await;
    }
}

/// The configuration can be reloaded while a stream is open, so the stream keeps its headers and
/// authenticates the caller again for each message.
pub struct Credentials {
    access: Arc<Access>,
    headers: HeaderMap,
}

impl Credentials {
    pub fn new(access: Arc<Access>, headers: HeaderMap) -> Self {
        Self { access, headers }
    }

    pub fn authenticate(&self) -> Result<Permissions<'_>, Fault> {
        self.access.authenticate(&self.headers)
    }

    /// See [`Access::wait_for_denial`].
    pub async fn wait_for_denial(
        &self,
        check: impl Fn(&Permissions<'_>) -> Result<(), Fault>,
    ) -> Fault {
        self.access.wait_for_denial(&self.headers, check).await
    }
}
