//! The response stream of one ReadResults call.

use std::sync::Arc;

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use tokio::sync::OwnedSemaphorePermit;
use tonic::Status;

use super::{
    read_budget::{MessageRoom, ReadBudget},
    requests::Credentials,
};
use crate::{
    proto::ReadResultsResponse,
    server::{
        stored_jobs::{Reader, require_access},
        transport::{ConnectionId, ResetWhenStalled},
    },
};

pub struct ReadCall {
    reader: Reader,
    id: String,
    credentials: Credentials,
    budget: Arc<ReadBudget>,
    /// The room of the last two messages. The transport asks for a message while the one before it
    /// is still being sent.
    rooms: [Option<MessageRoom>; 2],
    connection: ConnectionId,
    reset: ResetWhenStalled,
    _permit: OwnedSemaphorePermit,
}

impl ReadCall {
    /// `permit` counts the call among the readers until its stream is dropped.
    pub fn new(
        reader: Reader,
        id: String,
        credentials: Credentials,
        budget: Arc<ReadBudget>,
        connection: ConnectionId,
        reset: ResetWhenStalled,
        permit: OwnedSemaphorePermit,
    ) -> Self {
        Self {
            reader,
            id,
            credentials,
            budget,
            rooms: [None, None],
            connection,
            reset,
            _permit: permit,
        }
    }

    pub fn into_stream(self) -> BoxStream<'static, Result<ReadResultsResponse, Status>> {
        stream::try_unfold(self, Self::advance).boxed()
    }

    /// The caller is authenticated again for each message, since the configuration may have changed.
    async fn advance(mut self) -> Result<Option<(ReadResultsResponse, Self)>, Status> {
        self.rooms = [self.rooms[1].take(), None];
        let reserve = |bytes| {
            self.rooms[1] = None;
            self.rooms[1] = self.budget.reserve(bytes, self.connection, &self.reset.0);
            self.rooms[1].is_some()
        };
        let message = self.reader.next(reserve).await?;
        require_access(
            &self.credentials.authenticate()?,
            &self.id,
            self.reader.owner(),
        )?;
        Ok(message.map(|message| (message, self)))
    }
}
