//! The timers of a job as a whole. Its items have their own.

use std::time::Duration;

use crate::{bucket::Time, dispatch::spec::JobSpec};

pub struct JobTimers {
    timeout_at: Option<Time>,
    worker_wait_ends: Option<Time>,
    paused_until: Option<Time>,
}

pub enum JobTimer {
    Timeout,
    WorkerWait,
    Pause,
}

impl JobTimers {
    pub fn new(spec: &JobSpec, now: Time) -> Self {
        Self {
            timeout_at: spec.timeout.map(|timeout| now + timeout),
            worker_wait_ends: None,
            paused_until: None,
        }
    }

    /// Starts the `worker_wait` timer unless it is running, or stops it.
    pub fn set_waiting_for_worker(&mut self, is_waiting: bool, spec: &JobSpec, now: Time) {
        self.worker_wait_ends =
            is_waiting.then(|| self.worker_wait_ends.unwrap_or(now + spec.worker_wait));
    }

    pub fn pause(&mut self, span: Duration, now: Time) {
        self.paused_until = self.paused_until.max(Some(now + span));
    }

    pub fn paused_until(&self) -> Option<Time> {
        self.paused_until
    }

    pub fn is_paused(&self) -> bool {
        self.paused_until.is_some()
    }

    pub fn next_due(&self) -> Time {
        let timers = [self.timeout_at, self.worker_wait_ends, self.paused_until];
        timers.into_iter().flatten().fold(Time::NEVER, Time::min)
    }

    /// Removes a timer that is set for exactly this time.
    pub fn pop_at(&mut self, due: Time) -> Option<JobTimer> {
        [
            (&mut self.timeout_at, JobTimer::Timeout),
            (&mut self.worker_wait_ends, JobTimer::WorkerWait),
            (&mut self.paused_until, JobTimer::Pause),
        ]
        .into_iter()
        .find_map(|(time, timer)| time.take_if(|at| *at == due).map(|_| timer))
    }
}
