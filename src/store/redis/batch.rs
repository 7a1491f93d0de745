//! Applies a batch of transactions, with one script call if Redis allows that.
//!
//! It does not if it hides several shards behind one endpoint, or if the batch's slot is migrating
//! and some of the keys are missing or have moved. Redis then refuses the call without running it,
//! and the batch is split: by hash slot, and if that is refused too, by key.

use futures_util::future::{BoxFuture, join_all};
use hashbrown::HashMap;

use super::{
    faults::unavailable,
    hash_slot::slot_of,
    script_call::{Mode, RedisOp, ScriptCall},
    script_runner::{CallError, ScriptRunner},
    split::{Split, Step},
};
use crate::{fault::Fault, store::Outcome};

type Transaction<'a> = (&'a [RedisOp], Mode);
type Results = Vec<Result<Outcome, Fault>>;

/// Which keys share a script call.
#[derive(Clone, Copy)]
enum Grouping {
    Together,
    BySlot,
    ByKey,
}

#[derive(PartialEq, Eq, Hash)]
enum Group<'a> {
    All,
    Slot(u16),
    Key(&'a str),
}

impl Grouping {
    fn group(self, key: &str) -> Group<'_> {
        match self {
            Self::Together => Group::All,
            Self::BySlot => Group::Slot(slot_of(key)),
            Self::ByKey => Group::Key(key),
        }
    }

    fn finer(self) -> Option<Self> {
        match self {
            Self::Together => Some(Self::BySlot),
            Self::BySlot => Some(Self::ByKey),
            Self::ByKey => None,
        }
    }
}

/// Returns one result for each transaction, in the same order. On a cluster, all of the keys must
/// be in one slot.
pub async fn apply(runner: &ScriptRunner, transactions: &[Transaction<'_>]) -> Results {
    if runner.is_cluster() {
        apply_group(runner, transactions, Grouping::BySlot).await
    } else if runner.has_hidden_shards() {
        apply_split(runner, transactions, Grouping::BySlot).await
    } else {
        apply_group(runner, transactions, Grouping::Together).await
    }
}

/// Applies transactions whose keys are all in one of the groups that `grouping` makes.
async fn apply_group(
    runner: &ScriptRunner,
    transactions: &[Transaction<'_>],
    grouping: Grouping,
) -> Results {
    let mut call = ScriptCall::default();
    (transactions.iter()).for_each(|&(ops, mode)| call.push(ops, mode));
    let fault = match (runner.run(call).await, grouping.finer()) {
        (Ok(results), _) => return results,
        (Err(CallError::KeysApart), Some(finer)) => {
            return apply_split(runner, transactions, finer).await;
        }
        (Err(CallError::KeysApart), None) => unavailable(),
        (Err(CallError::Failed(fault)), _) => fault,
    };
    transactions.iter().map(|_| Err(fault.clone())).collect()
}

/// Takes all of the transactions through the steps of a [`Split`] together.
fn apply_split<'a>(
    runner: &'a ScriptRunner,
    transactions: &'a [Transaction<'a>],
    grouping: Grouping,
) -> BoxFuture<'a, Results> {
    Box::pin(async move {
        let mut splits: Vec<_> = (transactions.iter())
            .map(|&(ops, mode)| Split::new(ops, mode, |key| grouping.group(key)))
            .collect();
        while splits.iter().any(|split| split.step() != Step::Done) {
            // A split that needs no dry run waits for those that do, so that all are applied in order.
            let is_dry_run = |split: &Split| split.step().mode() == Mode::DryRun;
            let has_dry_runs = splits.iter().any(is_dry_run);
            let mut due: Vec<_> = (splits.iter_mut())
                .filter(|split| is_dry_run(split) == has_dry_runs)
                .collect();
            send_parts(runner, &mut due, grouping).await;
            due.into_iter().for_each(Split::advance);
        }
        splits.into_iter().map(Split::into_outcome).collect()
    })
}

/// Sends the requests of each split's current step, and records their results.
async fn send_parts(runner: &ScriptRunner, splits: &mut [&mut Split], grouping: Grouping) {
    let (mut parts, mut origins) = (Vec::new(), Vec::new());
    for (position, split) in splits.iter().enumerate() {
        for (part, ops) in split.requests() {
            parts.push((ops, split.step().mode()));
            origins.push((position, part));
        }
    }
    for (sent, result) in apply_groups(runner, &parts, grouping).await {
        let (position, part) = origins[sent];
        splits[position].record(part, result);
    }
}

/// Applies transactions that are each within one group, with all groups' calls in flight at once.
/// Each result comes with its transaction's position.
async fn apply_groups(
    runner: &ScriptRunner,
    transactions: &[Transaction<'_>],
    grouping: Grouping,
) -> Vec<(usize, Result<Outcome, Fault>)> {
    let mut groups = HashMap::<_, (Vec<usize>, Vec<Transaction>)>::new();
    for (position, &(ops, mode)) in transactions.iter().enumerate() {
        let (positions, members) = groups.entry(grouping.group(&ops[0].key)).or_default();
        positions.push(position);
        members.push((ops, mode));
    }
    let (positions, groups): (Vec<_>, Vec<_>) = groups.into_values().unzip();
    let calls: Vec<_> = (groups.iter())
        .map(|members| apply_group(runner, members, grouping))
        .collect();
    let results = join_all(calls).await.into_iter().flatten();
    positions.into_iter().flatten().zip(results).collect()
}
