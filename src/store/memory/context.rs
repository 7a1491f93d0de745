//! What all shards of the memory store share.

use std::sync::Arc;

use super::room::Room;
use crate::limit::WallClock;

pub struct Context {
    pub room: Room,
    pub wall_clock: Arc<WallClock>,
}
