//! A stored job as it was at one moment, and what follows from its three parts.
//!
//! A job's state is never stored, but always derived. That lets submits, callers' requests and the
//! running server each write their own part, without waiting for each other.

use std::time::{Duration, SystemTime};

use super::format::{self, Activity, Control, Input, Progress, decode};
use crate::{
    fault::{Fault, Reason},
    proto::{self, JobState},
    store::jobs::{JobKey, JobRow, RowState},
    wire::duration,
};

pub struct Job {
    pub key: JobKey,
    pub owner: String,
    pub spec: proto::JobSpec,
    /// The parts as they are stored, for compare-and-set.
    pub stored: RowState,
    pub input: Input,
    pub control: Control,
    /// Unlike the stored part, this takes every resume into account.
    pub progress: Progress,
}

impl Job {
    pub fn decode(row: JobRow) -> Result<Self, Fault> {
        let mut job = Self {
            key: row.key,
            owner: row.definition.owner,
            spec: decode(&row.definition.value)?,
            stored: RowState::default(),
            input: Input::default(),
            control: Control::default(),
            progress: Progress::default(),
        };
        job.update(row.state)?;
        Ok(job)
    }

    /// Replaces the job's parts with newer ones.
    pub fn update(&mut self, stored: RowState) -> Result<(), Fault> {
        let control: Control = decode(&stored.parts.control)?;
        let mut progress: Progress = decode(&stored.parts.progress)?;
        if progress.resumes != control.resumes {
            progress.resumes = control.resumes;
            progress.stop_reason.clear();
            progress.failed_since_resume = 0;
        }
        if progress.retry_rounds != control.retry_rounds {
            progress.retry_rounds = control.retry_rounds;
            progress.failures_dropped_below = progress.result_blocks;
            if std::mem::take(&mut progress.failed) > 0 {
                progress.finished_below = 0;
            }
        }
        self.input = decode(&stored.parts.input)?;
        (self.control, self.progress, self.stored) = (control, progress, stored);
        Ok(())
    }

    pub fn has_unfinished_items(&self) -> bool {
        self.progress.succeeded + self.progress.failed < self.input.received
    }

    pub fn is_done(&self) -> bool {
        self.input.is_complete && !self.has_unfinished_items()
    }

    /// Returns the time at which the job's `timeout` ends.
    pub fn deadline(&self) -> Option<Duration> {
        let timeout = duration::decode(self.spec.timeout?)?;
        Some(Duration::from_micros(self.control.started_at) + timeout)
    }

    /// Returns true unless the job is done, stopped or past its timeout.
    pub fn may_run(&self, now: Duration) -> bool {
        self.state(now) == JobState::Running && self.deadline().is_none_or(|end| now < end)
    }

    pub fn has_work(&self, now: Duration) -> bool {
        self.may_run(now) && self.has_unfinished_items()
    }

    pub fn state(&self, now: Duration) -> JobState {
        match self.stop_reason(now) {
            Some(_) => JobState::Stopped,
            None if self.is_done() => JobState::Done,
            None => JobState::Running,
        }
    }

    /// Returns the time from which the retention counts, for a job that has no work.
    pub fn idle_since(&self, now: Duration) -> Duration {
        let changes = [
            self.input.changed_at,
            self.control.changed_at,
            self.progress.changed_at,
        ];
        let has_timed_out = self.stop_reason(now) == Some(Reason::JobTimeout.as_str());
        let timed_out_at = self.deadline().filter(|_| has_timed_out);
        (changes.into_iter().map(Duration::from_micros))
            .fold(timed_out_at.unwrap_or_default(), Ord::max)
    }

    /// `live` is what the job is doing, if this server runs it.
    pub fn describe(
        &self,
        now: Duration,
        retention: Duration,
        live: Option<Activity>,
    ) -> proto::StoredJob {
        let has_work = self.has_work(now);
        let saved = || (self.progress.activity.clone()).filter(|_| self.stored.runs_here.is_some());
        let activity = live.or_else(saved).filter(|_| has_work).unwrap_or_default();
        let expiry = || self.idle_since(now) + retention;
        proto::StoredJob {
            spec: Some(self.spec.clone()),
            state: self.state(now).into(),
            stop_reason: self.stop_reason(now).unwrap_or_default().into(),
            progress: Some(proto::Progress {
                job_id: self.key.id.clone(),
                received: self.input.received,
                input_complete: self.input.is_complete,
                succeeded: self.progress.succeeded,
                failed: self.progress.failed,
                running: activity.running,
                retries: self.progress.retries,
                waiting_for: activity.waiting_for,
                other_handlers: activity.other_handlers,
            }),
            expire_time: (!has_work).then(|| timestamp(expiry())),
            ..describe_key(&self.key)
        }
    }

    pub fn stop_reason(&self, now: Duration) -> Option<&str> {
        if self.is_done() {
            None
        } else if !self.progress.stop_reason.is_empty() {
            Some(&self.progress.stop_reason)
        } else if self.control.is_stopped {
            Some(Reason::JobCancelled.as_str())
        } else {
            // While a server runs the job, it may still save a last result.
            let has_timed_out = self.deadline().is_some_and(|end| end <= now);
            (has_timed_out && self.stored.runs_here.is_none()).then(|| Reason::JobTimeout.as_str())
        }
    }
}

/// Describes a job that cannot be decoded, so that it can be found and deleted.
pub fn describe_damaged(key: &JobKey) -> proto::StoredJob {
    proto::StoredJob {
        state: JobState::Stopped.into(),
        stop_reason: format::damaged().reason.as_str().into(),
        ..describe_key(key)
    }
}

/// A job's number is the time of its creation.
fn describe_key(key: &JobKey) -> proto::StoredJob {
    proto::StoredJob {
        id: key.id.clone(),
        create_time: Some(timestamp(Duration::from_micros(key.number))),
        ..Default::default()
    }
}

pub fn timestamp(since_epoch: Duration) -> prost_types::Timestamp {
    (SystemTime::UNIX_EPOCH + since_epoch).into()
}
