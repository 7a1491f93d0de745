//! The messages of `relay.proto`, whose names are part of a released format.

pub use self::{Note as PeerMessage, Want as SlotRequest, note::Kind as MessageKind};
use crate::dispatch::pairing::{HandlerKey, Pairing};

include!(concat!(env!("OUT_DIR"), "/relay/paceline.relay.v1.rs"));

impl SlotRequest {
    pub fn new(handler: &HandlerKey, priority: i32, slots: u32) -> Self {
        Self {
            handler: handler.name.clone(),
            priority,
            slots,
            pairing: handler
                .pairing
                .map(Pairing::digest)
                .unwrap_or_default()
                .into(),
        }
    }

    /// Returns `None` if the pairing is malformed.
    pub fn handler_key(&self) -> Option<HandlerKey> {
        let pairing = match &self.pairing[..] {
            [] => None,
            digest => Some(Pairing::from_digest(digest)?),
        };
        Some(HandlerKey::new(pairing, &self.handler))
    }
}
