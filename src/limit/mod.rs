//! Every kind of limit, and the state of a key that has one or several. Nothing here does I/O, and
//! callers pass in the time.
//!
//! [`Limits`] says how a key is limited, and [`KeyState`] how much of that is used. The rest of the
//! server works with those two, and does not tell the kinds apart. Start reading at `usage.rs`.

mod calendar;
mod calendar_window;
mod combined;
mod corrections;
mod fixed_window;
mod key_state;
mod latest_time;
mod limits;
mod packed;
mod part;
mod reserved;
mod saved;
mod sliding_window;
mod slots;
mod summary;
#[cfg(test)]
mod tests;
mod usage;
mod wall_clock;

pub use calendar::Calendar;
pub use combined::MAX_REMEMBERED;
pub use corrections::{Undo, UpstreamReport};
pub use key_state::KeyState;
pub use latest_time::LatestTime;
pub use limits::{Limits, SLOT_WAIT_GUESS};
pub use packed::{Level, Setting};
pub use part::{Part, Window};
pub use reserved::{Reserve, Reserved};
pub use saved::{SavedState, SavedUsage};
pub use summary::Summary;
pub use wall_clock::{Moment, Wall, WallClock};
