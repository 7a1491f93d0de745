//! The messages of one ReadResults call.
//!
//! A message has either results or the job, since the two together could exceed 4 MiB.

use std::{sync::Arc, time::Duration};

use prost::Message;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::{batches::next_batch, cursor::Cursor};
use crate::{
    fault::Fault,
    proto::{ItemResult, JobState, ReadResultsRequest, ReadResultsResponse},
    server::stored_jobs::{followers::Follower, job::Job, run::Runners},
};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
/// Nothing wakes a follower when another server runs the job, so it looks this often.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A reader that has no room for its next results asks again this often.
const ROOM_INTERVAL: Duration = Duration::from_millis(250);

pub struct Reader {
    runners: Arc<Runners>,
    /// Only the results that this counts are read, so a read that does not follow comes to an end.
    job: Job,
    cursor: Cursor,
    /// If the call follows the job, this has its changes, and the start of the server's shutdown.
    follow: Option<(Follower, CancellationToken)>,
    /// This is `None` until the first message has been sent.
    progress_due: Option<Instant>,
    /// The size of the next results, if they have been read once and there was no room for them.
    next_bytes: usize,
    has_ended: bool,
}

impl Reader {
    pub fn new(
        runners: Arc<Runners>,
        job: Job,
        request: &ReadResultsRequest,
        follow: Option<(Follower, CancellationToken)>,
    ) -> Result<Self, Fault> {
        Ok(Self {
            cursor: Cursor::parse(&request.cursor, request.ordered, &job)?,
            runners,
            job,
            follow,
            progress_due: None,
            next_bytes: 0,
            has_ended: false,
        })
    }

    /// Returns the name of the client that the job belongs to.
    pub fn owner(&self) -> &str {
        &self.job.owner
    }

    /// Returns the next message, or `None` after the last. Results are returned only once
    /// `reserve` has returned true for their size.
    pub async fn next(
        &mut self,
        mut reserve: impl FnMut(usize) -> bool,
    ) -> Result<Option<ReadResultsResponse>, Fault> {
        if self.has_ended {
            return Ok(None);
        }
        let Some(progress_due) = self.progress_due else {
            return Ok(Some(self.progress()));
        };
        while Instant::now() < progress_due {
            if !reserve(self.next_bytes) {
                sleep(ROOM_INTERVAL).await;
                continue;
            }
            let store = self.runners.store();
            let (results, cursor) = next_batch(store, &self.job, self.cursor).await?;
            self.next_bytes = results.iter().map(Message::encoded_len).sum();
            if cursor == self.cursor {
                let is_running = self.job.state(store.now()) == JobState::Running;
                self.has_ended = !is_running || self.follow.is_none();
                if self.has_ended {
                    break;
                }
                self.wait_for_change(progress_due).await?;
            } else if reserve(self.next_bytes) {
                (self.cursor, self.next_bytes) = (cursor, 0);
                return Ok(Some(self.message(results)));
            }
        }
        Ok(Some(self.progress()))
    }

    async fn wait_for_change(&mut self, until: Instant) -> Result<(), Fault> {
        let is_shared = self.runners.store().lease().is_some();
        let until = match is_shared && self.job.stored.runs_here != Some(true) {
            true => until.min(Instant::now() + POLL_INTERVAL),
            false => until,
        };
        if let Some((follower, is_stopping)) = &mut self.follow {
            tokio::select! {
                () = is_stopping.cancelled() => return Err(Fault::shutting_down()),
                () = follower.changed() => {}
                () = sleep_until(until) => {}
            }
        }
        self.job = self.runners.store().reload(&self.job.key).await?;
        self.cursor.check(&self.job)
    }

    fn progress(&mut self) -> ReadResultsResponse {
        self.progress_due = Some(Instant::now() + PROGRESS_INTERVAL);
        ReadResultsResponse {
            job: Some(self.runners.describe(&self.job)),
            ..self.message(Vec::new())
        }
    }

    fn message(&self, results: Vec<ItemResult>) -> ReadResultsResponse {
        ReadResultsResponse {
            results,
            cursor: self.cursor.text(&self.job),
            job: None,
        }
    }
}
