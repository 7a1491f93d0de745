//! A transaction whose keys cannot be in one script call, split into parts that can.
//!
//! It cannot be atomic, so it takes several steps. It gets a dry run first, and is then applied in
//! each part. If another caller took tokens in between and one part is refused, or one fails, the
//! others are refunded. If a refund fails, the tokens stay taken: a bucket never grants too many.
//!
//! Only a part with a concurrency limit can tell that a call repeats an earlier one, and the others
//! must then take nothing either.

use smallvec::SmallVec;

use super::script_call::{Mode, Ops, RedisOp};
use crate::{
    fault::Fault,
    store::{Change, Outcome, Reading},
};

pub struct Split {
    parts: Vec<Part>,
    /// The mode of the whole transaction.
    mode: Mode,
    step: Step,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Step {
    DryRun,
    /// The dry run found the lease on only some of the parts, as it may while the call that is being
    /// repeated is applied. Another one tells that from a lease that has really ended on some keys.
    SecondDryRun,
    Apply,
    Repeat,
    Refund,
    Done,
}

#[derive(Default)]
struct Part {
    ops: Ops,
    /// The position of each operation in the transaction.
    positions: SmallVec<[usize; 2]>,
    /// The result of the last step that sent the part.
    result: Option<Result<Outcome, Fault>>,
    /// The operations that undo the part, if it has to be.
    refunds: Ops,
}

impl Step {
    pub fn mode(self) -> Mode {
        match self {
            Self::DryRun | Self::SecondDryRun => Mode::DryRun,
            Self::Repeat => Mode::Repeat,
            Self::Apply | Self::Refund | Self::Done => Mode::Apply,
        }
    }
}

impl Split {
    /// Puts operations in the same part if `group` returns the same for their keys.
    pub fn new<'a, G: PartialEq>(
        ops: &'a [RedisOp],
        mode: Mode,
        group: impl Fn(&'a str) -> G,
    ) -> Self {
        let (mut groups, mut parts) = (SmallVec::<[G; 2]>::new(), Vec::new());
        for (position, op) in ops.iter().enumerate() {
            let group = group(&op.key);
            let part = groups
                .iter()
                .position(|it| *it == group)
                .unwrap_or_else(|| {
                    groups.push(group);
                    parts.push(Part::default());
                    parts.len() - 1
                });
            parts[part].ops.push(op.clone());
            parts[part].positions.push(position);
        }
        let can_be_refused = ops
            .iter()
            .any(|op| matches!(op.change, Change::Take { .. }));
        let step = match mode {
            Mode::Apply if parts.len() == 1 || !can_be_refused => Step::Apply,
            Mode::Apply | Mode::DryRun => Step::DryRun,
            Mode::Repeat => Step::Repeat,
        };
        Self { parts, mode, step }
    }

    pub fn step(&self) -> Step {
        self.step
    }

    /// Returns what the current step must send, each list with its part's index. There is at least
    /// one until the transaction is done.
    pub fn requests(&self) -> impl Iterator<Item = (usize, &[RedisOp])> {
        let requests = self.parts.iter().map(|part| match self.step {
            Step::Done => &[][..],
            Step::Refund => &part.refunds[..],
            _ => &part.ops[..],
        });
        requests.enumerate().filter(|(_, ops)| !ops.is_empty())
    }

    pub fn record(&mut self, part: usize, result: Result<Outcome, Fault>) {
        if self.step != Step::Refund {
            self.parts[part].result = Some(result);
        }
    }

    /// Moves to the next step, once the results of this one's requests are recorded.
    pub fn advance(&mut self) {
        self.step = match self.step {
            Step::DryRun | Step::SecondDryRun => self.after_dry_run(),
            Step::Apply => self.after_applying(),
            Step::Repeat | Step::Refund | Step::Done => Step::Done,
        };
    }

    /// Combines the parts' results, with the readings in the order of the operations.
    pub fn into_outcome(self) -> Result<Outcome, Fault> {
        let granted = self.is_granted();
        let times = self.parts.iter().filter_map(Part::outcome);
        let store_time = times.map(|it| it.store_time).min().unwrap_or_default();
        let mut numbered = SmallVec::<[_; 2]>::new();
        for part in self.parts {
            let mut outcome = part.result.expect("every part has been sent")?;
            let later = outcome.store_time - store_time;
            (outcome.readings.iter_mut()).for_each(|reading| reading.add_delay(later));
            numbered.extend(part.positions.into_iter().zip(outcome.readings));
        }
        numbered.sort_unstable_by_key(|&(position, _)| position);
        Ok(Outcome {
            granted,
            readings: numbered.into_iter().map(|(_, reading)| reading).collect(),
            store_time,
        })
    }

    fn is_granted(&self) -> bool {
        (self.parts.iter()).all(|part| part.outcome().is_some_and(|it| it.granted))
    }

    fn after_dry_run(&mut self) -> Step {
        if self.parts.iter().any(|part| part.outcome().is_none()) {
            return Step::Done;
        }
        let Some(repeated) = self.parts.iter().position(Part::is_repeat) else {
            let applies = self.mode == Mode::Apply && self.is_granted();
            return if applies { Step::Apply } else { Step::Done };
        };
        let is_new = |part: &Part| part.claims_slots() && !part.is_repeat();
        match (self.parts.iter().any(is_new), self.step, self.mode) {
            (true, Step::DryRun, _) => return Step::SecondDryRun,
            (true, ..) => self.parts[repeated].fail_as_lease_in_use(),
            (false, _, Mode::Apply) => return Step::Repeat,
            (false, ..) => self.parts.iter_mut().for_each(Part::mark_as_repeat),
        }
        Step::Done
    }

    /// Two calls under one id may both have passed their dry runs. Each part with slots is then taken
    /// by one of them only. The call that took the first of those keeps the other parts, and the
    /// other call is the repeat, and gives them back.
    fn after_applying(&mut self) -> Step {
        let first = self.parts.iter().find(|part| part.holds_lease());
        let is_repeat = first.is_some_and(Part::is_repeat)
            && (self.parts.iter())
                .all(|it| it.outcome().is_some() && (it.holds_lease() || !it.claims_slots()));
        let is_granted = self.is_granted();
        for part in &mut self.parts {
            if (is_repeat && !part.holds_lease()) || (!is_repeat && !is_granted) {
                part.prepare_refunds();
            }
            if is_repeat {
                part.mark_as_repeat();
            }
        }
        match self.parts.iter().all(|part| part.refunds.is_empty()) {
            true => Step::Done,
            false => Step::Refund,
        }
    }
}

impl Part {
    fn outcome(&self) -> Option<&Outcome> {
        self.result.as_ref()?.as_ref().ok()
    }

    fn readings(&self) -> impl Iterator<Item = (&RedisOp, &Reading)> {
        let readings = self.outcome().into_iter().flat_map(|it| &it.readings);
        self.ops.iter().zip(readings)
    }

    fn is_repeat(&self) -> bool {
        self.readings().any(|(_, reading)| reading.is_repeat)
    }

    fn holds_lease(&self) -> bool {
        self.readings().any(|(_, reading)| reading.holds_lease)
    }

    /// Returns true if the part cannot be granted without a slot.
    fn claims_slots(&self) -> bool {
        self.readings().any(|(op, reading)| {
            let has_lease = matches!(op.change, Change::Take { .. }) && op.holder.lease().is_some();
            has_lease && !op.shadow && reading.state.has_slots()
        })
    }

    fn fail_as_lease_in_use(&mut self) {
        let leased = self.readings().find(|(_, it)| it.state.has_slots());
        let op = leased.map_or(&self.ops[0], |(op, _)| op);
        self.result = Some(Err(Fault::lease_in_use(op.key.bucket())));
    }

    fn mark_as_repeat(&mut self) {
        if let Some(Ok(outcome)) = &mut self.result {
            outcome.granted = true;
            for reading in &mut outcome.readings {
                (reading.is_repeat, reading.insufficient) = (true, false);
            }
        }
    }

    /// If the part was granted, its readings count its tokens and slots as refunded from now on.
    fn prepare_refunds(&mut self) {
        let Some(Ok(outcome @ Outcome { granted: true, .. })) = &mut self.result else {
            return;
        };
        for (op, reading) in self.ops.iter().zip(&mut outcome.readings) {
            let undo = op.change.undo(reading, outcome.store_time);
            if let Some(change @ Change::Refund(undo)) = undo {
                self.refunds.push(RedisOp {
                    change,
                    ..op.clone()
                });
                reading.state.adjust(undo.tokens as i64);
                if let Some((in_use, next_expiry)) = reading.state.leases()
                    && std::mem::take(&mut reading.holds_lease)
                {
                    (reading.state).set_leases(in_use - undo.tokens, next_expiry);
                }
            }
        }
    }
}
