//! Creates a job or adds items to it, so that a repeat changes nothing (S2 in docs/rules.md).

use std::ops::Range;

use bytes::Bytes;
use prost::Message;
use prost_reflect::DynamicMessage;

use super::{
    format::{self, Control, Input, Progress, encode},
    items::{self, BlockBuilder},
    job::Job,
    owner::{require_access, require_scopes},
    store::{Store, no_such_job},
};
use crate::{
    engine::{Engine, new_id},
    fault::{Fault, Quoted, Reason},
    proto::{JobSpec, SubmitJobRequest},
    server::{access::Permissions, validate},
    store::jobs::{Block, BlockQuery, Definition, JobKey, JobRow, Parts, Schedule, Write, Written},
    wire::{
        bounded::{Incoming, Pieces},
        schema::describe,
    },
};

/// A repeat is compared in steps of this size, so that other calls on its thread run between them.
const COMPARED_BYTES: usize = 128 * 1024;
/// No job gets this far, and both stores hold every index below it exactly.
const MAX_OFFSET: u64 = 1 << 50;

/// A SubmitJobRequest whose items are in their stored form.
pub struct Submission {
    id: String,
    spec: Option<JobSpec>,
    indexes: Range<u64>,
    blocks: Vec<Block>,
    has_more: bool,
}

pub struct Submitter<'a> {
    pub store: &'a Store,
    pub engine: &'a Engine,
    pub caller: &'a Permissions<'a>,
    pub max_store_bytes: u64,
}

impl Submission {
    /// Decodes a request in bounded memory. That takes long if it is large.
    pub fn decode(message: Bytes) -> Result<Self, prost::DecodeError> {
        let mut pieces = Pieces::<SubmitJobRequest>::read(message)?;
        let first = pieces.take()?;
        let offset = first.offset.min(MAX_OFFSET);
        let mut builder = BlockBuilder::starting_at(offset);
        first.items.into_iter().for_each(|item| builder.push(&item));
        while pieces.has_more() {
            (pieces.take()?.items.iter()).for_each(|item| builder.push(item));
        }
        let (blocks, end) = builder.finish();
        Ok(Self {
            id: Some(first.id)
                .filter(|id| !id.is_empty())
                .unwrap_or_else(|| new_id("job")),
            spec: first.job,
            indexes: offset..end,
            blocks,
            has_more: first.more,
        })
    }

    pub fn id(&self) -> &str {
        &self.id
    }
}

impl Submitter<'_> {
    /// Returns the job, and the number of items that were new to it.
    pub async fn submit(&self, submission: &Submission) -> Result<(Job, u64), Fault> {
        validate::job_id(&submission.id)?;
        // Each further round means that another call has changed the job's input meanwhile.
        loop {
            let submitted = match self.store.row(&submission.id).await? {
                None => self.create(submission).await?,
                Some(row) => self.extend(row, submission).await?,
            };
            if let Some(submitted) = submitted {
                return Ok(submitted);
            }
        }
    }

    async fn create(&self, submission: &Submission) -> Result<Option<(Job, u64)>, Fault> {
        let Some(spec) = &submission.spec else {
            return Err(match submission.indexes.start {
                0 => Fault::invalid("job is unset: a new job must have it, with a handler"),
                _ => no_such_job(&submission.id),
            });
        };
        let validated = validate::stored_job_spec(&submission.id, spec.clone())?;
        require_scopes(self.caller, &validated)?;
        self.engine.limiter().check_claims(&validated.claims)?;
        check_offset(submission, 0)?;

        let key = JobKey {
            id: submission.id.clone(),
            number: self.store.new_number(),
        };
        let definition = Definition {
            owner: self.caller.client_name().into(),
            value: encode(spec),
        };
        let input = Input {
            received: submission.indexes.end,
            is_complete: !submission.has_more,
            changed_at: key.number,
        };
        let control = Control {
            started_at: key.number,
            ..Control::default()
        };
        let write = Write {
            create: Some(definition.clone()),
            new: Parts {
                input: Some(encode(&input)),
                control: Some(encode(&control)),
                progress: Some(encode(&Progress::default())),
            },
            blocks: submission.blocks.clone(),
            ..Write::new(&key, Schedule::Changed)
        };
        let Written::Done(state) = self.write(write).await? else {
            return Ok(None);
        };
        tracing::info!(
            job = key.id,
            name = spec.name,
            handler = spec.handler,
            "stored job created"
        );
        let job = Job::decode(JobRow {
            key,
            definition,
            state,
        })?;
        Ok(Some((job, input.received)))
    }

    async fn extend(
        &self,
        row: JobRow,
        submission: &Submission,
    ) -> Result<Option<(Job, u64)>, Fault> {
        require_access(self.caller, &row.key.id, &row.definition.owner)?;
        let mut job = Job::decode(row)?;
        if !self.caller.is_admin() {
            self.caller.require_submit(&job.spec.handler)?;
        }
        if let Some(spec) = submission.spec.as_ref().filter(|&spec| *spec != job.spec) {
            validate::stored_job_spec(&submission.id, spec.clone())?;
            return Err(job_exists(&job, &other_spec(&job.spec, spec)));
        }
        let stored = job.input.received;
        check_offset(submission, stored)?;
        self.compare(&job, submission).await?;
        let added = submission.indexes.end.saturating_sub(stored);
        if added > 0 && job.input.is_complete {
            return Err(Fault::invalid(format!(
                "items go beyond the job's input, which is complete at {stored} items: \
                 submit the new ones under another id"
            )));
        }
        if added == 0 && (job.input.is_complete || submission.has_more) {
            return Ok(Some((job, 0)));
        }

        let mut write = Write::new(&job.key, Schedule::Changed);
        write.expected.input = Some(job.stored.parts.input.clone());
        write.new.input = Some(encode(&Input {
            received: stored + added,
            is_complete: !submission.has_more,
            changed_at: self.store.now_micros(),
        }));
        write.blocks = items::from_index(&submission.blocks, stored)?;
        let Written::Done(state) = self.write(write).await? else {
            return Ok(None);
        };
        job.update(state)?;
        Ok(Some((job, added)))
    }

    /// Fails unless the submitted items that the job has already are the same as the stored ones.
    async fn compare(&self, job: &Job, submission: &Submission) -> Result<(), Fault> {
        let Range {
            start: mut next,
            end,
        } = submission.indexes;
        let end = end.min(job.input.received);
        let mut submitted =
            (submission.blocks.iter()).flat_map(|block| items::split(block).unwrap_or_default());
        while next < end {
            let (query, first) = (BlockQuery::Items(next..end), next);
            for block in self.store.read(&job.key, query, COMPARED_BYTES).await? {
                let repeated = items::split(&block)?.into_iter();
                for stored in repeated.filter(|(index, _)| (first..end).contains(index)) {
                    if submitted.next().as_ref() != Some(&stored) {
                        return Err(job_exists(job, &format!("another item at index {next}")));
                    }
                    next += 1;
                }
            }
            if next == first {
                self.store.reload(&job.key).await?;
                return Err(format::damaged());
            }
        }
        Ok(())
    }

    /// A write that only completes the input is never refused for the store's size.
    async fn write(&self, mut write: Write) -> Result<Written, Fault> {
        let max = self.max_store_bytes;
        write.max_total_bytes = (write.added_bytes() > 0).then_some(max);
        match self.store.write(write).await? {
            Written::Full => {
                let message = format!(
                    "the job store has no room within its {max} bytes: \
                     delete jobs that you no longer need, or raise --max-job-store-bytes"
                );
                Err(Fault::new(Reason::ServerFull, message))
            }
            written => Ok(written),
        }
    }
}

fn check_offset(submission: &Submission, stored: u64) -> Result<(), Fault> {
    if submission.indexes.start > stored {
        return Err(Fault::invalid(format!(
            "offset leaves a gap after the job's {stored} stored items: send the items from offset {stored}"
        )));
    }
    Ok(())
}

/// Names the first field in which two specs differ.
fn other_spec(stored: &JobSpec, submitted: &JobSpec) -> String {
    let dynamic =
        |spec: &JobSpec| DynamicMessage::decode(describe::<JobSpec>(), &*spec.encode_to_vec());
    let field =
        (dynamic(stored).ok().zip(dynamic(submitted).ok())).and_then(|(stored, submitted)| {
            (describe::<JobSpec>().fields()).find(|field| {
                stored.has_field(field) != submitted.has_field(field)
                    || stored.get_field(field) != submitted.get_field(field)
            })
        });
    field.map_or("another spec".into(), |it| {
        format!("another spec (its {} differs)", it.name())
    })
}

fn job_exists(job: &Job, difference: &str) -> Fault {
    let message = format!(
        "the stored job {} exists already, with {difference}: use another id, or delete that job first",
        Quoted(&job.key.id)
    );
    Fault::new(Reason::JobExists, message)
}
