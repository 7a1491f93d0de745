//! Notices when the wall clock is set forward, or the machine resumes from sleep.
//!
//! A waiter's timer is on the monotonic clock, so it would otherwise miss a calendar window that has
//! ended early. A step back needs nothing: the store refuses the waiter, which then waits again.

use std::{convert::Infallible, time::Duration};

use super::{clock::Clock, locked_scheduler::LockedScheduler};
use crate::limit::WallClock;

const INTERVAL: Duration = Duration::from_secs(1);
/// The two clocks are not read at the same instant, and a smaller step is not worth a reading.
const MIN_STEP: Duration = Duration::from_millis(500);

pub async fn watch(
    clock: Clock,
    wall_clock: &WallClock,
    scheduler: &LockedScheduler,
) -> Infallible {
    let read = || (clock.now(), wall_clock.read(clock.now()).now());
    let mut last = read();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let (time, wall) = read();
        if wall.saturating_sub(last.1) > time.since(last.0) + MIN_STEP {
            scheduler.with(|scheduler, _| scheduler.queues().table().invalidate_all());
        }
        last = (time, wall);
    }
}
