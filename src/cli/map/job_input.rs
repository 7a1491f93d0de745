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
    client::{Item, Job, LimitSpec, Payload},
};

/// A job's valid flags, and its open input.
pub struct JobInput {
    pub input: Input,
    /// The field that `--id` names.
    id: Option<String>,
    flags: JobFlags,
    rate: Option<LimitSpec>,
    keys: Keys,
}

impl JobInput {
    pub fn open(
        file: Option<&Path>,
        input: InputFlags,
        flags: JobFlags,
        on_nul: OnNul,
    ) -> Result<Self, Failure> {
        let (format, rate) = (input.format(on_nul), flags.limit.limits()?);
        Ok(Self {
            keys: Keys::new(
                &flags.keys,
                &flags.limits,
                rate.clone(),
                format.has_fields(),
            )?,
            input: Input::open(file, format, input.encoding())?,
            id: input.id,
            flags,
            rate,
        })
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
        let job = self.keys.job_claims().fold(job, Job::claim);
        let errors = Arc::<Mutex<InputErrors>>::default();
        let reader = ItemReader {
            builder: ItemBuilder::new(self.input.format, self.id, self.keys),
            skipped,
            recorder,
            errors: errors.clone(),
        };
        (job, reader.start(self.input, warn), errors)
    }
}
