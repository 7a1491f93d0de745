//! Decides when to retry an unavailable server, and when to give up.

use std::time::Duration;

use tokio::time::Instant;

/// This is longer than a server takes to drain, with its default settings, and restart.
pub const DEFAULT_RECONNECT_FOR: Duration = Duration::from_secs(60);
/// An outage ends when a result arrives, or when a call has stayed open this long. A server that
/// repeatedly accepts the job and fails it immediately therefore still counts as unavailable.
pub const STABLE_AFTER: Duration = Duration::from_secs(5);
const FIRST_DELAY: Duration = Duration::from_millis(100);
/// This is short because a restarted server has no workers until they reconnect.
const MAX_DELAY: Duration = Duration::from_secs(2);

/// Exponential backoff over one outage, which lasts from the first `next_delay` until `reset`.
pub struct ReconnectBackoff {
    reconnect_for: Duration,
    outage_start: Option<Instant>,
    delay: Duration,
}

impl ReconnectBackoff {
    pub fn new(reconnect_for: Duration) -> Self {
        Self {
            reconnect_for,
            outage_start: None,
            delay: FIRST_DELAY,
        }
    }

    pub fn is_in_outage(&self) -> bool {
        self.outage_start.is_some()
    }

    pub fn reset(&mut self) {
        *self = Self::new(self.reconnect_for);
    }

    /// Returns the delay before the next attempt, or `None` once the outage has lasted
    /// `reconnect_for`.
    pub fn next_delay(&mut self) -> Option<Duration> {
        let lasted = self.outage_start.get_or_insert_with(Instant::now).elapsed();
        let left = self.reconnect_for.saturating_sub(lasted);
        // Jitter stops many clients from all reconnecting at the same moment.
        let delay = self.delay.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.delay = (self.delay * 2).min(MAX_DELAY);
        (!left.is_zero()).then_some(delay.min(left))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn delays_grow_to_a_cap_until_reconnect_for_has_passed() {
        let (mut backoff, mut delays) =
            (ReconnectBackoff::new(Duration::from_secs(30)), Vec::new());
        while let Some(delay) = backoff.next_delay() {
            delays.push(delay);
            tokio::time::advance(delay).await;
        }
        assert_eq!(delays.iter().sum::<Duration>(), Duration::from_secs(30));
        assert!(delays[0] <= FIRST_DELAY);
        assert!((MAX_DELAY / 2..=MAX_DELAY).contains(&delays[10]));

        backoff.reset();
        assert!(backoff.next_delay().unwrap() <= FIRST_DELAY);
        assert_eq!(ReconnectBackoff::new(Duration::ZERO).next_delay(), None);
    }
}
