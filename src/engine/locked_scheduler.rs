//! Shares the scheduler between threads, and connects it to the clock and the store.

use std::{
    any::Any,
    convert::Infallible,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::Arc,
    task::Waker,
    time::Duration,
};

use hashbrown::HashMap;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, SetOnce, oneshot};

use super::{clock::Clock, remote_store::RemoteStore, store::Store};
use crate::{
    bucket::Time,
    dispatch::Scheduler,
    fault::Fault,
    limiter::{Readings, waiting::WaiterId},
    store::Key,
};

/// The timer task sleeps no longer than this, because some platforms' clocks cannot represent a
/// distant deadline.
const MAX_SLEEP: Duration = Duration::from_secs(86_400);

pub struct LockedScheduler {
    state: Mutex<State>,
    store: Arc<Store>,
    clock: Clock,
    /// This is notified when the scheduler's next timer has moved earlier.
    timer_moved: Notify,
    has_peer_messages: Notify,
    /// The message of the panic that stopped the scheduler.
    failure: SetOnce<String>,
}

struct State {
    scheduler: Scheduler,
    /// The channel for each waiting call's outcome.
    callers: HashMap<WaiterId, oneshot::Sender<Result<Readings, Fault>>>,
    /// The time at which the timer task will wake next.
    next_wake: Time,
}

impl LockedScheduler {
    pub fn new(scheduler: Scheduler, store: Arc<Store>, clock: Clock) -> Self {
        Self {
            state: Mutex::new(State {
                scheduler,
                callers: HashMap::new(),
                next_wake: Time::NEVER,
            }),
            store,
            clock,
            timer_moved: Notify::new(),
            has_peer_messages: Notify::new(),
            failure: SetOnce::new(),
        }
    }

    /// Calls `action` with the scheduler and the time. The scheduler runs until idle before and after.
    pub fn with<T>(&self, action: impl FnOnce(&mut Scheduler, Time) -> T) -> T {
        self.with_state(|state, now| action(&mut state.scheduler, now))
    }

    /// Waits for the outcome of the call that `enqueue` adds to the wait queues. Dropping the future
    /// removes the call. The outer error is `enqueue`'s own.
    pub async fn wait_in_queue(
        &self,
        enqueue: impl FnOnce(&mut Scheduler, Time) -> Result<WaiterId, Fault>,
    ) -> Result<Result<Readings, Fault>, Fault> {
        let (sender, receiver) = oneshot::channel();
        let waiter = self.with_state(|state, now| {
            let waiter = enqueue(&mut state.scheduler, now)?;
            state.callers.insert(waiter, sender);
            Ok(waiter)
        })?;
        let mut guard = CancelOnDrop {
            scheduler: self,
            waiter: Some(waiter),
        };
        let outcome = receiver.await;
        guard.waiter = None;
        outcome.map_err(|_| Fault::shutting_down())
    }

    /// Waits until the scheduler may have messages for other servers.
    pub async fn peer_messages_queued(&self) {
        self.has_peer_messages.notified().await;
    }

    pub fn has_failed(&self) -> bool {
        self.failure.initialized()
    }

    /// Waits until the scheduler has panicked, and returns the panic's message.
    pub async fn failed(&self) -> String {
        self.failure.wait().await.clone()
    }

    /// Runs the scheduler whenever a timer is due, or it has work left.
    pub async fn fire_timers(&self) -> Infallible {
        loop {
            let (next_wake, is_behind) = self.with_state(|state, _| {
                state.next_wake = state.scheduler.next_timer();
                (state.next_wake, state.scheduler.is_behind())
            });
            if is_behind {
                tokio::task::yield_now().await;
                continue;
            }
            let deadline = (self.clock).instant(next_wake.min(self.clock.now() + MAX_SLEEP));
            _ = tokio::time::timeout_at(deadline, self.timer_moved.notified()).await;
        }
    }

    /// Passes the outcomes of the remote store's requests to the wait queues as they arrive.
    pub async fn complete_requests(&self, store: &RemoteStore) -> Infallible {
        store
            .for_each_outcome_batch(|outcomes| {
                self.with(|scheduler, now| {
                    // After a panic, the requests belong to a scheduler that has been replaced.
                    for (request, outcome) in outcomes.into_iter().filter(|_| !self.has_failed()) {
                        scheduler.queues().complete(request, outcome, now);
                    }
                });
            })
            .await
    }

    /// Has the wait queues read these buckets again, since something else has changed them.
    pub fn invalidate(&self, keys: &[Key]) {
        self.with(|scheduler, _| {
            let table = scheduler.queues().table();
            (keys.iter()).for_each(|key| table.invalidate(key, None, true));
        });
    }

    fn with_state<T>(&self, action: impl FnOnce(&mut State, Time) -> T) -> T {
        let mut state = self.state.lock();
        let now = self.clock.now();
        let run = AssertUnwindSafe(|| {
            self.run_until_idle(&mut state.scheduler, now);
            let result = action(&mut state, now);
            self.run_until_idle(&mut state.scheduler, now);
            result
        });
        let result = catch_unwind(run).unwrap_or_else(|panic| {
            self.fail(&mut state, &*panic);
            resume_unwind(panic)
        });

        let next_timer = state.scheduler.next_timer();
        let has_timer_moved = next_timer < state.next_wake;
        state.next_wake = state.next_wake.min(next_timer);
        let has_peer_messages = state.scheduler.peers().has_messages();
        let wakers = state.scheduler.take_wakers();
        let finished: Vec<_> = (state.scheduler.take_finished_calls().into_iter())
            .filter_map(|(waiter, outcome)| Some((state.callers.remove(&waiter)?, outcome)))
            .collect();
        // Tasks are woken without the lock, which they would otherwise block on at once.
        match state.scheduler.is_behind() {
            // Without a fair unlock, the timer task would take the lock again before any caller.
            true => MutexGuard::unlock_fair(state),
            false => drop(state),
        }

        if has_timer_moved {
            self.timer_moved.notify_one();
        }
        if has_peer_messages {
            self.has_peer_messages.notify_one();
        }
        for (caller, outcome) in finished {
            // If the caller has just cancelled, its tokens stay spent (W3 in docs/rules.md).
            _ = caller.send(outcome);
        }
        wakers.into_iter().for_each(Waker::wake);
        result
    }

    /// A panic may have left the scheduler half changed. It is replaced with one that is empty and
    /// refuses everything, so that nothing is served from that state and nothing panics on it again.
    fn fail(&self, state: &mut State, panic: &(dyn Any + Send)) {
        let message = panic.downcast_ref::<String>().map(String::as_str);
        let message = message.or(panic.downcast_ref::<&str>().copied());
        _ = self.failure.set(message.unwrap_or("no message").into());
        state.scheduler = Scheduler::stopped();
        state.callers.clear();
    }

    fn run_until_idle(&self, scheduler: &mut Scheduler, now: Time) {
        scheduler.run_until_idle(now, |request, queues| {
            self.store.submit(request, queues, now)
        });
    }

    /// Returns true if no job, worker or waiting call is left.
    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.with_state(|state, _| state.scheduler.is_empty() && state.callers.is_empty())
    }
}

/// Removes a call from the wait queues when it is dropped, unless the call has finished.
struct CancelOnDrop<'a> {
    scheduler: &'a LockedScheduler,
    waiter: Option<WaiterId>,
}

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(waiter) = self.waiter {
            self.scheduler.with_state(|state, _| {
                state.callers.remove(&waiter);
                state.scheduler.queues().cancel(waiter);
            });
        }
    }
}
