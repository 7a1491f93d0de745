//! Polls the store for jobs that need attention, which also renews this server's lease.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};

use super::{runners::Runners, task};
use crate::store::jobs::Poll;

/// Another server's calls take up to this long to reach a job that runs here.
const SHARED_POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Nobody else changes a file, so this poll matters only if the clock has been changed.
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(60);
/// Calls and tasks that ask for a poll within this time share one.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(2);
/// This bounds the tasks that are not running a job, even while the store fails.
const MAX_AT_ONCE: usize = 256;
/// After a failover, Redis may count a job as running here that no longer does.
const RUNNING_CHECK_INTERVAL: Duration = Duration::from_secs(5);
/// After an outage of the store, the other servers get this long to renew their leases.
const TAKEOVER_DELAY: Duration = Duration::from_secs(2);

struct Supervisor {
    runners: Arc<Runners>,
    tasks: JoinSet<()>,
    running_check_due: Instant,
    /// This is `None` while polls fail.
    reachable_since: Option<Instant>,
}

/// Dropping the future ends the jobs' tasks.
pub async fn supervise(runners: Arc<Runners>) -> Infallible {
    let mut this = Supervisor {
        runners,
        tasks: JoinSet::new(),
        running_check_due: Instant::now(),
        reachable_since: None,
    };
    loop {
        let next_poll = Instant::now() + this.poll().await;
        sleep(MIN_POLL_INTERVAL).await;
        tokio::select! {
            () = sleep_until(next_poll) => {}
            () = this.runners.poll_requested() => {}
            Some(_) = this.tasks.join_next() => {}
        }
        while this.tasks.try_join_next().is_some() {}
    }
}

impl Supervisor {
    /// Returns the longest time until the next poll.
    async fn poll(&mut self) -> Duration {
        let (runners, now) = (self.runners.clone(), Instant::now());
        let (store, engine) = (runners.store(), runners.engine());
        let (request, sent) = (self.request(now), engine.now().time);
        let Ok(polled) = store.poll(request).await else {
            self.reachable_since = None;
            return SHARED_POLL_INTERVAL;
        };
        let has_lapsed = runners.lease().renew(sent, engine.now().time);
        // A poll that failed may have lost a list of changed jobs.
        if has_lapsed || self.reachable_since.is_none() {
            runners.notify_all_tasks();
            self.reachable_since = Some(Instant::now());
        }
        if request.with_running {
            self.running_check_due = now + RUNNING_CHECK_INTERVAL;
        }
        for id in &polled.changed {
            runners.notify_task(id);
        }

        let may_have_more = !polled.due.is_empty() || !polled.queued.is_empty();
        let mut interval = match store.lease().is_some() || may_have_more {
            true => SHARED_POLL_INTERVAL,
            false => MAX_POLL_INTERVAL,
        };
        if let Some(since) = polled.next_idle_since {
            interval = interval.min(since.saturating_sub(request.idle_before));
        }
        let ids = [polled.due, polled.queued, polled.running]
            .into_iter()
            .flatten();
        for registration in ids.filter_map(|id| runners.register(id)) {
            self.tasks.spawn(task::handle_job(registration));
        }
        interval
    }

    /// A server that is shutting down only renews its lease.
    fn request(&self, now: Instant) -> Poll {
        let store = self.runners.store();
        let idle_before = store.now().saturating_sub(store.retention());
        if self.runners.engine().check_open().is_err() {
            return Poll {
                idle_before,
                ..Poll::default()
            };
        }
        Poll {
            idle_before,
            max_due: MAX_AT_ONCE,
            max_queued: self.runners.free_capacity().min(MAX_AT_ONCE),
            with_running: now >= self.running_check_due,
            takes_over: (self.reachable_since).is_some_and(|since| now >= since + TAKEOVER_DELAY),
        }
    }
}
