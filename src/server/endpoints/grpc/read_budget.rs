//! Bounds the results that have been read from the job store, and that clients have not taken yet.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::wire::sizes::MAX_MESSAGE_BYTES;

/// A message up to this size is not counted, since the number of readers is bounded.
const SMALL_MESSAGE_BYTES: usize = 32 * 1024;
/// While room is short, a client that has not taken a message in this time loses its call. It has its
/// cursor, so it can go on later.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);

pub struct ReadBudget {
    max_bytes: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    bytes: usize,
    last_id: u64,
    /// When each message was read, and what ends its call. The oldest is first.
    messages: BTreeMap<u64, (Instant, CancellationToken)>,
}

/// The room for one message, which is released when this is dropped.
pub struct MessageRoom(Option<(Arc<ReadBudget>, u64, usize)>);

impl ReadBudget {
    pub fn new(max_bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            // One call holds two messages at a time.
            max_bytes: max_bytes.max(2 * MAX_MESSAGE_BYTES),
            state: Mutex::default(),
        })
    }

    /// Returns `None` if there is no room, and then ends the oldest stalled call to make some.
    pub fn reserve(
        self: &Arc<Self>,
        bytes: usize,
        end_call: &CancellationToken,
    ) -> Option<MessageRoom> {
        if bytes <= SMALL_MESSAGE_BYTES {
            return Some(MessageRoom(None));
        }
        let mut state = self.state.lock();
        if state.bytes + bytes > self.max_bytes {
            let (_, (since, end_oldest)) = state.messages.first_key_value()?;
            if since.elapsed() >= STALL_TIMEOUT {
                end_oldest.cancel();
            }
            return None;
        }
        (state.bytes, state.last_id) = (state.bytes + bytes, state.last_id + 1);
        let id = state.last_id;
        state
            .messages
            .insert(id, (Instant::now(), end_call.clone()));
        Some(MessageRoom(Some((self.clone(), id, bytes))))
    }
}

impl Drop for MessageRoom {
    fn drop(&mut self) {
        if let Some((budget, id, bytes)) = &self.0 {
            let mut state = budget.state.lock();
            state.bytes -= bytes;
            state.messages.remove(id);
        }
    }
}
