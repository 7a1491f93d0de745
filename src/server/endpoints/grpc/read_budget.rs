//! Bounds the results that have been read from the job store, and that clients have not taken yet.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::{server::transport::ConnectionId, wire::sizes::MAX_MESSAGE_BYTES};

/// A message up to this size is not counted, since the number of readers is bounded.
const SMALL_MESSAGE_BYTES: usize = 32 * 1024;
/// While room is short, a client that has not taken a message in this time loses its call. It has its
/// cursor, so it can go on later.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);

/// One connection may have half of the room, so that a frozen client does not delay the others.
pub struct ReadBudget {
    max_bytes: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    last_id: u64,
    /// The oldest is first. None is small, so there are a few thousand at most.
    messages: BTreeMap<u64, Unsent>,
}

struct Unsent {
    bytes: usize,
    since: Instant,
    connection: ConnectionId,
    end_call: CancellationToken,
}

/// The room for one message, which is released when this is dropped.
pub struct MessageRoom(Option<(Arc<ReadBudget>, u64)>);

impl ReadBudget {
    pub fn new(max_bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            // One call holds two messages at a time.
            max_bytes: max_bytes.max(4 * MAX_MESSAGE_BYTES),
            state: Mutex::default(),
        })
    }

    /// Returns `None` if there is no room, and then ends the oldest stalled call to make some.
    pub fn reserve(
        self: &Arc<Self>,
        bytes: usize,
        connection: ConnectionId,
        end_call: &CancellationToken,
    ) -> Option<MessageRoom> {
        if bytes <= SMALL_MESSAGE_BYTES {
            return Some(MessageRoom(None));
        }
        let mut state = self.state.lock();
        let all = state.messages.values();
        let own = all.clone().filter(|it| it.connection == connection);
        if !make_room(own, self.max_bytes / 2 - bytes) || !make_room(all, self.max_bytes - bytes) {
            return None;
        }
        state.last_id += 1;
        let id = state.last_id;
        let unsent = Unsent {
            bytes,
            since: Instant::now(),
            connection,
            end_call: end_call.clone(),
        };
        state.messages.insert(id, unsent);
        Some(MessageRoom(Some((self.clone(), id))))
    }
}

/// Returns true if the messages take at most `max_bytes`. Otherwise it ends the oldest one's call, if
/// that has stalled.
fn make_room<'a>(mut messages: impl Iterator<Item = &'a Unsent> + Clone, max_bytes: usize) -> bool {
    let fits = messages.clone().map(|it| it.bytes).sum::<usize>() <= max_bytes;
    if let Some(oldest) = messages
        .next()
        .filter(|it| !fits && it.since.elapsed() >= STALL_TIMEOUT)
    {
        oldest.end_call.cancel();
    }
    fits
}

impl Drop for MessageRoom {
    fn drop(&mut self) {
        if let Some((budget, id)) = &self.0 {
            budget.state.lock().messages.remove(id);
        }
    }
}
