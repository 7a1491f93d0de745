//! A transaction whose keys cannot be in one script call, split into parts that can.
//!
//! It cannot be atomic, so it takes up to three steps. It gets a dry run first, and is then applied
//! in each part. If another caller took tokens in between and one part is refused, or one fails, the
//! others are refunded. If a refund fails, the tokens stay taken: a bucket never grants too many.

use std::time::Duration;

use smallvec::SmallVec;

use super::script_call::{Ops, RedisOp};
use crate::{
    fault::Fault,
    store::{Change, Outcome},
};

pub struct Split {
    parts: Vec<Part>,
}

#[derive(Default)]
struct Part {
    ops: Ops,
    /// The position of each operation in the transaction.
    positions: SmallVec<[usize; 2]>,
    /// The result of the last step that sent the part.
    result: Option<Result<Outcome, Fault>>,
}

impl Split {
    /// Puts operations in the same part if `group` returns the same for their keys.
    pub fn new<'a, G: PartialEq>(ops: &'a [RedisOp], group: impl Fn(&'a str) -> G) -> Self {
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
        Self { parts }
    }

    pub fn parts(&self) -> impl Iterator<Item = &[RedisOp]> {
        self.parts.iter().map(|part| &part.ops[..])
    }

    /// Returns false if no part can be refused after another was applied.
    pub fn needs_dry_run(&self) -> bool {
        let mut ops = self.parts().flatten();
        self.parts.len() > 1 && ops.any(|op| matches!(op.change, Change::Take { .. }))
    }

    pub fn record(&mut self, part: usize, result: Result<Outcome, Fault>) {
        self.parts[part].result = Some(result);
    }

    pub fn is_granted(&self) -> bool {
        (self.parts.iter()).all(|part| matches!(&part.result, Some(Ok(it)) if it.granted))
    }

    /// Returns the operations that undo the granted parts' takes, each list with its part's index.
    /// The recorded readings then count the tokens as refunded.
    pub fn take_refunds(&mut self) -> Vec<(usize, Ops)> {
        let refunds = self.parts.iter_mut().map(Part::take_refunds).enumerate();
        refunds.filter(|(_, ops)| !ops.is_empty()).collect()
    }

    /// Combines the parts' results, with the readings in the order of the operations.
    pub fn into_outcome(self) -> Result<Outcome, Fault> {
        let granted = self.is_granted();
        let (mut numbered, mut store_time) = (SmallVec::<[_; 2]>::new(), Duration::MAX);
        for part in self.parts {
            let outcome = part.result.expect("every part has been sent")?;
            store_time = store_time.min(outcome.store_time);
            numbered.extend(part.positions.into_iter().zip(outcome.readings));
        }
        numbered.sort_unstable_by_key(|&(position, _)| position);
        Ok(Outcome {
            granted,
            readings: numbered.into_iter().map(|(_, reading)| reading).collect(),
            store_time,
        })
    }
}

impl Part {
    fn take_refunds(&mut self) -> Ops {
        let mut refunds = Ops::new();
        let Some(Ok(outcome @ Outcome { granted: true, .. })) = &mut self.result else {
            return refunds;
        };
        for (op, reading) in self.ops.iter().zip(&mut outcome.readings) {
            let undo = op.change.undo(reading, outcome.store_time);
            if let Some(change @ Change::Refund(undo)) = undo {
                refunds.push(RedisOp {
                    change,
                    ..op.clone()
                });
                reading.state.adjust(undo.tokens as i64);
            }
        }
        refunds
    }
}
