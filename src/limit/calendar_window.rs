//! A calendar window: the whole count returns when the wall clock reaches the next unit.

use std::{ops::Range, time::Duration};

use super::{
    Calendar, Wall, Window,
    fixed_window::{add_use, wait_for_reset},
};

#[derive(Debug, Clone, PartialEq)]
pub struct CalendarWindow {
    pub count: u64,
    pub calendar: Calendar,
    pub used: u64,
    /// The window that `used` counts in, in seconds since the Unix epoch. It is meaningless while
    /// nothing is used.
    pub span: Range<u64>,
}

impl CalendarWindow {
    pub fn advance(&mut self, wall: Wall) {
        if self.span.end <= wall.latest().as_secs() {
            self.used = 0;
        }
    }

    pub fn take(&mut self, tokens: u64, wall: Wall) {
        self.span = self.current(wall);
        self.used = add_use(self.used, tokens, self.count);
    }

    /// Cancels a use that was made `ago`, if its window is still open.
    pub fn undo(&mut self, tokens: u64, ago: Duration, wall: Wall) {
        if wall.latest().saturating_sub(ago).as_secs() >= self.span.start {
            self.used = self.used.saturating_sub(tokens);
        }
    }

    pub fn time_left(&self, wall: Wall) -> Duration {
        Duration::from_secs(self.current(wall).end).saturating_sub(wall.now())
    }

    /// Returns the length of the current window.
    pub fn length(&self, wall: Wall) -> Duration {
        let current = self.current(wall);
        Duration::from_secs(current.end - current.start)
    }

    /// A wait that spans several windows is a lower bound, because their lengths differ.
    pub fn wait_for(&self, tokens: u64, wall: Wall) -> Duration {
        let (count, per) = (self.count, self.calendar.shortest_period());
        wait_for_reset(Window { count, per }, self.used, tokens, || {
            self.time_left(wall)
        })
    }

    fn current(&self, wall: Wall) -> Range<u64> {
        match self.used {
            0 => self.calendar.window_at(wall.latest().as_secs()),
            _ => self.span.clone(),
        }
    }
}
