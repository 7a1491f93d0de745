//! Lets a blocking call watch its socket for a moment before it sleeps.
//!
//! On a server that is close, sleeping and being woken take as long as the rest of a call, and as much
//! CPU as watching does. Where answers take longer, watching is soon given up.

use std::{
    pin::pin,
    sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use tokio::{task::yield_now, time::Instant};

const SPIN_TIME: Duration = Duration::from_micros(100);
/// After a spin that ends with no answer, twice as many calls as before skip it, up to this many. With
/// a distant server, that wastes a tenth of a microsecond for each call.
const MAX_CALLS_TO_SKIP: u32 = 1024;

/// Races between threads can only make a call spin or not spin, so no ordering is needed.
#[derive(Default)]
pub struct Spinner {
    calls_in_progress: AtomicUsize,
    /// The calls that are still to skip the spin, and how many did after the last failure.
    calls_to_skip: AtomicU32,
    backoff: AtomicU32,
}

struct InProgress<'a>(&'a AtomicUsize);

impl Spinner {
    pub async fn run<T>(&self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        let is_alone = self.calls_in_progress.fetch_add(1, Relaxed) == 0;
        let _in_progress = InProgress(&self.calls_in_progress);
        let is_skipped =
            || (self.calls_to_skip).fetch_update(Relaxed, Relaxed, |it| it.checked_sub(1));
        if is_alone && is_skipped().is_err() {
            tokio::select! {
                biased;
                output = &mut future => {
                    self.backoff.store(0, Relaxed);
                    return output;
                }
                () = spin() => {}
            }
            let backoff = (2 * self.backoff.load(Relaxed)).clamp(1, MAX_CALLS_TO_SKIP);
            self.backoff.store(backoff, Relaxed);
            self.calls_to_skip.store(backoff, Relaxed);
        }
        future.await
    }
}

/// Each yield has the runtime look at its sockets without sleeping.
async fn spin() {
    let end = Instant::now() + SPIN_TIME;
    while Instant::now() < end {
        yield_now().await;
    }
}

impl Drop for InProgress<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
