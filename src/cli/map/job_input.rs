//! Turns the flags and the input that `map`, `run` and `submit` share into a job and its items.

use std::{path::Path, sync::Arc};

use futures_util::Stream;
use parking_lot::Mutex;

use super::{
    item_builder::ItemBuilder,
    item_reader::{InputErrors, ItemReader},
    job_flags::JobFlags,
    keys::Keys,
    resume::Recorder,
    skipped::Skipped,
};
use crate::{
    cli::{
        exit::Failure,
        input::{Input, InputFlags, OnNul, Warn},
    },
    client::{Claim, Item, Job, LimitSpec, Payload},
};

/// A job's valid flags, and its open input.
pub struct JobInput {
    pub input: Input,
    builder: ItemBuilder,
    flags: JobFlags,
    rate: Option<LimitSpec>,
    job_claims: Vec<Claim>,
}

impl JobInput {
    pub fn open(
        file: Option<&Path>,
        input: InputFlags,
        flags: JobFlags,
        on_nul: OnNul,
    ) -> Result<Self, Failure> {
        let (format, rate) = (input.format(on_nul), flags.limit.limits()?);
        let keys = Keys::new(
            &flags.keys,
            &flags.limits,
            rate.clone(),
            format.has_fields(),
        )?;
        Ok(Self {
            input: Input::open(file, format, input.encoding())?,
            job_claims: keys.job_claims().collect(),
            builder: ItemBuilder::new(format, input.id, keys),
            flags,
            rate,
        })
    }

    /// Reads a regular file in full, and fails if it cannot be read, if a record is malformed, or if
    /// every item would fail. Any other input may never end, so it is left alone.
    pub fn check_file(&mut self) -> Result<(), Failure> {
        if self.input.file().is_none() {
            return Ok(());
        }
        let (mut malformed, mut first_invalid, mut has_valid_item) = (None, None, false);
        self.input.preview(|record| {
            match self.builder.build(record).as_ref().map(Item::invalid_cause) {
                Ok(None) => has_valid_item = true,
                Ok(Some(cause)) => _ = first_invalid.get_or_insert_with(|| cause.to_owned()),
                Err(cause) => malformed = Some(cause.clone()),
            }
            malformed.is_none()
        })?;
        match (malformed, first_invalid) {
            (Some(cause), _) => Err(Failure::usage(cause)),
            (None, Some(cause)) if !has_valid_item => Err(Failure::usage(format!(
                "every item would fail, starting with {cause}"
            ))),
            _ => Ok(()),
        }
    }

    /// Applies the flags to `job`, and starts to read its items. The errors are final once the
    /// items have ended.
    pub fn start(
        self,
        job: Job<Payload>,
        skipped: Arc<Skipped>,
        recorder: Option<Recorder>,
        warn: Warn,
    ) -> (
        Job<Payload>,
        impl Stream<Item = Item>,
        Arc<Mutex<InputErrors>>,
    ) {
        let job = self.flags.apply(job, self.rate);
        let job = self.job_claims.into_iter().fold(job, Job::claim);
        let errors = Arc::<Mutex<InputErrors>>::default();
        let reader = ItemReader {
            builder: self.builder,
            skipped,
            recorder,
            errors: errors.clone(),
        };
        (job, reader.start(self.input, warn), errors)
    }
}
