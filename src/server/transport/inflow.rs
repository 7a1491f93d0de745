//! Counts what arrives on a connection, and what all connections hold unread.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    task::Waker,
};

use futures_util::task::AtomicWaker;

/// Every stream may send this much before it is read. It is HTTP/2's own default.
pub const SMALL_WINDOW_BYTES: usize = 64 * 1024;
/// This window carries over 50 MB/s at a round trip of 50 ms.
pub const LARGE_WINDOW_BYTES: usize = 4 << 20;
/// A connection with large windows is charged this much before anything is unread. That bounds how
/// many can fill their windows at the same moment: 64 in the smallest pool, and 1,024 by default.
const GRANT_BYTES: usize = 256 * 1024;
/// However small `--max-total-bytes` is, a few large windows can be full.
const MIN_POOL_BYTES: usize = 4 * LARGE_WINDOW_BYTES;
/// HTTP/2 allows a connection 2 GiB of unread data, and one that reached it would stop altogether.
const MAX_EXCESS_PER_CONNECTION: usize = 512 << 20;

/// Bounds the memory that large windows cost. It counts the bytes that streams hold unread beyond a
/// small window, and a small charge for each connection that has them.
pub struct WindowPool {
    max: usize,
    used: AtomicUsize,
}

impl WindowPool {
    pub fn new(max_total_bytes: usize) -> Arc<Self> {
        Self::of_size((max_total_bytes / 4).max(MIN_POOL_BYTES))
    }

    /// Returns a pool that never allows a large window.
    pub fn empty() -> Arc<Self> {
        Self::of_size(0)
    }

    fn of_size(max: usize) -> Arc<Self> {
        let used = AtomicUsize::new(0);
        Arc::new(Self { max, used })
    }
}

/// The counts that one connection shares with the bodies of its requests.
pub struct Inflow {
    pool: Arc<WindowPool>,
    received: AtomicU64,
    consumed: AtomicUsize,
    unread: AtomicUsize,
    /// The part of `unread` that small windows would not have let in.
    excess: AtomicUsize,
    open_requests: AtomicUsize,
    carries_results: AtomicBool,
    connection: AtomicWaker,
}

/// A connection's permission to have large windows, which lasts until this is dropped.
pub struct WindowGrant(Arc<WindowPool>);

impl Inflow {
    pub fn new(pool: Arc<WindowPool>) -> Arc<Self> {
        Arc::new(Self {
            pool,
            received: AtomicU64::new(0),
            consumed: AtomicUsize::new(0),
            unread: AtomicUsize::new(0),
            excess: AtomicUsize::new(0),
            open_requests: AtomicUsize::new(0),
            carries_results: AtomicBool::new(false),
            connection: AtomicWaker::new(),
        })
    }

    /// Returns how many bytes have been read from the socket.
    pub fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    pub(super) fn add_received(&self, bytes: usize) {
        self.received.fetch_add(bytes as u64, Relaxed);
    }

    /// Returns how many requests have been accepted and not yet read to their end.
    pub(super) fn open_requests(&self) -> usize {
        self.open_requests.load(Relaxed)
    }

    pub(super) fn open_request(&self) {
        self.open_requests.fetch_add(1, Relaxed);
    }

    pub(super) fn close_request(&self) {
        self.open_requests.fetch_sub(1, Relaxed);
    }

    /// Returns how many bytes the endpoints have read from long requests since the last reset.
    pub(super) fn consumed(&self) -> usize {
        self.consumed.load(Relaxed)
    }

    pub(super) fn reset_consumed(&self) {
        self.consumed.store(0, Relaxed);
    }

    pub(super) fn add_consumed(&self, bytes: usize) {
        self.consumed.fetch_add(bytes, Relaxed);
        self.connection.wake();
    }

    pub(super) fn unread(&self) -> usize {
        self.unread.load(Relaxed)
    }

    pub(super) fn excess(&self) -> usize {
        self.excess.load(Relaxed)
    }

    /// Records that the bytes that one stream holds unread have gone from `old` to `new`.
    pub(super) fn change_unread(&self, old: usize, new: usize) {
        // Atomic addition wraps, so adding the wrapped difference also subtracts.
        self.unread.fetch_add(new.wrapping_sub(old), Relaxed);
        let [old, new] = [old, new].map(|bytes| bytes.saturating_sub(SMALL_WINDOW_BYTES));
        self.excess.fetch_add(new.wrapping_sub(old), Relaxed);
        self.pool.used.fetch_add(new.wrapping_sub(old), Relaxed);
        self.connection.wake();
    }

    /// Records that a worker sends results on this connection. It may then exceed the pool by
    /// half, so that held-back jobs do not slow the results that would let them continue.
    pub fn mark_carries_results(&self) {
        self.carries_results.store(true, Relaxed);
    }

    /// Wakes this task when the consumed or the unread bytes change.
    pub(super) fn register(&self, waker: &Waker) {
        self.connection.register(waker);
    }

    pub(super) fn try_grant(&self) -> Option<WindowGrant> {
        let add = |used| Some(used + GRANT_BYTES).filter(|&sum| self.allows(sum));
        self.pool.used.fetch_update(Relaxed, Relaxed, add).ok()?;
        Some(WindowGrant(self.pool.clone()))
    }

    /// Returns true if the pool is exceeded, and this connection's unread bytes are a part of it.
    pub(super) fn holds_too_much(&self) -> bool {
        self.excess() > 0 && !self.allows(self.pool.used.load(Relaxed))
    }

    fn allows(&self, used: usize) -> bool {
        let extra = match self.carries_results.load(Relaxed) {
            true => self.pool.max / 2,
            false => 0,
        };
        used <= self.pool.max + extra && self.excess() < MAX_EXCESS_PER_CONNECTION
    }
}

impl Drop for WindowGrant {
    fn drop(&mut self) {
        self.0.used.fetch_sub(GRANT_BYTES, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_connections_get_large_windows_while_nothing_is_unread() {
        let pool = WindowPool::new(0);
        let grants = std::iter::from_fn(|| Inflow::new(pool.clone()).try_grant());
        assert_eq!(Vec::from_iter(grants).len(), 64);
    }

    #[test]
    fn unread_bytes_use_up_the_pool_but_leave_workers_a_share() {
        let pool = WindowPool::new(0);
        let [held_back, caller, worker] = [(); 3].map(|()| Inflow::new(pool.clone()));
        worker.mark_carries_results();
        let grants = [held_back.try_grant().unwrap(), caller.try_grant().unwrap()];
        (0..1000).for_each(|_| held_back.change_unread(0, SMALL_WINDOW_BYTES));
        assert!(!held_back.holds_too_much());

        (0..4).for_each(|_| held_back.change_unread(0, LARGE_WINDOW_BYTES));
        assert!(held_back.holds_too_much() && !caller.holds_too_much());
        assert!(caller.try_grant().is_none() && worker.try_grant().is_some());

        (0..4).for_each(|_| held_back.change_unread(LARGE_WINDOW_BYTES, 0));
        drop(grants);
        assert_eq!(pool.used.load(Relaxed), 0);
    }
}
