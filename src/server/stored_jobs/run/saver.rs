//! Writes a running job's results and progress, all in one step.

use std::{collections::BTreeMap, ops::ControlFlow, time::Duration};

use prost::encoding::message;
use tokio::time::timeout;

use super::{feeder::Feeder, runners::Registration};
use crate::{
    fault::Reason,
    proto::{ItemResult, item_result::Outcome},
    server::stored_jobs::{
        format::{Activity, LIST_FIELD, MAX_BLOCK_BYTES, OwnLimit, Progress, encode},
        job::Job,
        page::{Page, page_of},
    },
    store::jobs::{Block, BlockKind, RowState, Schedule, Write, Written, checksum},
};

pub const RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// What a run has to add to its job.
#[derive(Default)]
pub struct Update {
    pub results: Vec<ItemResult>,
    /// The attempts beyond each item's first, in this run.
    pub retries: u64,
    pub own_limit: Option<OwnLimit>,
    pub activity: Option<Activity>,
    pub paused_until: u64,
    pub stop: Option<Reason>,
}

/// Why a run cannot go on.
#[derive(Clone, Copy, PartialEq)]
pub enum End {
    /// The job is gone, or another server runs it. Nothing more can be written.
    Lost,
    /// The job is stopped, or has been since the run began.
    Stopped,
}

pub struct Saver<'a> {
    task: &'a Registration,
    job: Job,
    /// The job's counts of these when the run began.
    stops: u64,
    retries: u64,
}

/// A write, and what the feeder must know once it has succeeded.
struct Prepared {
    write: Write,
    pages: Vec<(u64, Page, Vec<u64>)>,
    stops_job: bool,
}

/// Waits until a store that has failed should be tried again.
pub async fn wait_to_retry(task: &Registration) {
    _ = timeout(RETRY_INTERVAL, task.changed()).await;
}

impl<'a> Saver<'a> {
    pub fn new(task: &'a Registration, job: Job) -> Self {
        task.set_saved(&job);
        Self {
            task,
            stops: job.control.stops,
            retries: job.progress.retries,
            job,
        }
    }

    /// Returns the job as of the last write. Items that a write has seen are as durable as that write,
    /// so after a failover of Redis no result can be saved for an item that was lost.
    pub fn job(&self) -> &Job {
        &self.job
    }

    /// Returns how many more items may fail before the job stops.
    pub fn failures_left(&self) -> u64 {
        match u64::from(self.job.spec.max_errors) {
            0 => u64::MAX,
            max => max.saturating_sub(self.job.progress.failed_since_resume),
        }
    }

    /// Writes an update, and after each failure of the store, asks `on_failure` whether to try again.
    /// No result is saved once a caller has stopped the job.
    pub async fn save(
        &mut self,
        mut update: Update,
        feeder: &mut Feeder,
        on_failure: impl Fn() -> ControlFlow<()>,
    ) -> Result<(), End> {
        let was_stopped = self.job.control.stops != self.stops;
        loop {
            let prepared = self.prepare(&update, feeder);
            let state = loop {
                match self
                    .task
                    .runners()
                    .store()
                    .write(prepared.write.clone())
                    .await
                {
                    Ok(Written::Done(state) | Written::Conflict(state)) => break state,
                    Ok(Written::KeyMismatch | Written::Full) => return Err(End::Lost),
                    Err(fault) if fault.reason == Reason::ShuttingDown => return Err(End::Lost),
                    Err(_) if on_failure().is_break() => return Err(End::Lost),
                    Err(_) => {}
                }
                wait_to_retry(self.task).await;
            };
            // A write that got no reply conflicts with itself when it is sent again.
            let is_saved = state.parts.has(&prepared.write.new);
            if is_saved {
                for (number, page, indexes) in prepared.pages {
                    feeder.on_saved(number, page, &indexes);
                    self.task
                        .runners()
                        .count_saved_results(indexes.len() as u64);
                }
            } else if state.parts.progress != self.job.stored.parts.progress {
                return Err(End::Lost);
            }
            if self.adopt(state, feeder)? {
                update.stop = None;
            }
            let is_stopped = !was_stopped && self.job.control.stops != self.stops;
            if is_stopped || (is_saved && prepared.stops_job) {
                return Err(End::Stopped);
            } else if is_saved {
                return Ok(());
            }
        }
    }

    /// Returns true if the job has been resumed since the last write.
    fn adopt(&mut self, state: RowState, feeder: &mut Feeder) -> Result<bool, End> {
        let before = self.job.control.clone();
        self.job.update(state).map_err(|_| End::Lost)?;
        self.task.set_saved(&self.job);
        if self.job.control.retry_rounds != before.retry_rounds {
            feeder.rewind(&self.job);
        }
        Ok(self.job.control.resumes != before.resumes)
    }

    fn prepare(&self, update: &Update, feeder: &Feeder) -> Prepared {
        let mut progress = Progress {
            write_id: fastrand::u64(..),
            retries: self.retries + update.retries,
            finished_below: feeder.finished_below(),
            own_limit: update.own_limit.clone(),
            activity: update.activity.clone(),
            paused_until: update.paused_until,
            ..self.job.progress.clone()
        };
        let mut by_page = BTreeMap::<_, Vec<_>>::new();
        let mut failures_left = self.failures_left();
        for result in &update.results {
            if !has_failed(result) {
                progress.succeeded += 1;
            } else if failures_left > 0 {
                failures_left -= 1;
                progress.failed += 1;
                progress.failed_since_resume += 1;
            } else {
                continue;
            }
            by_page
                .entry(page_of(result.index()))
                .or_default()
                .push(result);
        }
        let stop = (update.stop).or((failures_left == 0).then_some(Reason::TooManyErrors));
        if let Some(reason) = stop.filter(|_| progress.stop_reason.is_empty()) {
            progress.stop_reason = reason.as_str().into();
        }
        if !by_page.is_empty() || stop.is_some() {
            progress.changed_at = self.task.runners().store().now_micros();
        }

        let (mut write, mut pages) = (Write::new(&self.job.key, Schedule::Running), Vec::new());
        for (number, results) in by_page {
            let mut page = feeder.page(number).cloned().unwrap_or_default();
            add_results(
                &results,
                &mut page,
                &mut progress.result_blocks,
                &mut write.blocks,
            );
            write.blocks.push(Block {
                kind: BlockKind::Page,
                key: number,
                value: page.encode(),
            });
            progress.pages_end = progress.pages_end.max(number + 1);
            pages.push((number, page, results.iter().map(|it| it.index()).collect()));
        }
        write.expected = self.job.stored.parts.unchanged();
        write.expected.input = None;
        write.new.progress = Some(encode(&progress));
        Prepared {
            write,
            pages,
            stops_job: stop.is_some(),
        }
    }
}

pub fn has_failed(result: &ItemResult) -> bool {
    matches!(result.outcome, Some(Outcome::Error(_)))
}

/// Appends blocks with the results of one page, and enters them on the page.
fn add_results(
    results: &[&ItemResult],
    page: &mut Page,
    next_key: &mut u64,
    blocks: &mut Vec<Block>,
) {
    let mut rest = results.iter().copied().peekable();
    while let Some(first) = rest.next() {
        // A large result has a block to itself, and growing that would double its memory.
        let mut contents =
            Vec::with_capacity(message::encoded_len(LIST_FIELD, first) + checksum::BYTES);
        let mut next = Some(first);
        while let Some(result) = next {
            message::encode(LIST_FIELD, result, &mut contents);
            page.set(result.index(), *next_key, has_failed(result));
            let room = MAX_BLOCK_BYTES.saturating_sub(contents.len());
            next = rest.next_if(|it| message::encoded_len(LIST_FIELD, *it) <= room);
        }
        blocks.push(Block {
            kind: BlockKind::Results,
            key: *next_key,
            value: checksum::append(contents),
        });
        *next_key += 1;
    }
}
