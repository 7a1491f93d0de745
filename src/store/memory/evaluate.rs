//! Applies one operation to one key, in steps, so that a transaction can be refused in between.

use std::{borrow::Borrow, time::Duration};

use super::{context::Context, shard::Shard};
use crate::{
    bucket::Time,
    fault::Fault,
    limit::KeyState,
    store::{Change, Holder, Key, Lease, LeaseOwner, LeaseRecord, Op, Reading},
};

/// An operation in progress. Its shard must stay locked from [`Self::read`] to [`Self::write`].
pub struct Evaluation {
    pub reading: Reading,
    /// The key's position in its shard, if it is stored.
    position: Option<usize>,
    /// The stored key has the limits and the pattern that it will have afterwards.
    keeps_setting: bool,
    slots: SlotClaim,
}

/// What a take asks of the key's concurrency limit.
#[derive(Clone, Copy, PartialEq)]
pub enum SlotClaim {
    None,
    New,
    /// The same client has taken this lease for the same claims.
    Repeat,
}

impl Evaluation {
    /// Finds the key's state, and whether it has the tokens. Nothing is changed yet.
    #[inline(always)]
    pub fn read<K: Borrow<Key>>(
        op: &Op<K>,
        shard: &mut Shard,
        context: &Context,
        now: Time,
    ) -> Result<Self, Fault> {
        let (needed, lateness) = match op.change {
            Change::Take {
                tokens,
                min_remaining,
                lateness,
                ..
            } => (Some(tokens.saturating_add(min_remaining)), lateness),
            _ => (None, Duration::ZERO),
        };
        let position = shard.find(op.key.borrow());
        let (mut state, mut keeps_setting) = match position {
            Some(at) => (
                shard.state(at, context, now, lateness),
                shard.pattern(at) == op.pattern,
            ),
            None => {
                let mut state = KeyState::unused(&op.limits, now);
                state.read_wall_clock(&context.wall_clock);
                (state, false)
            }
        };
        if !state.has_limits(&op.limits) && change_limits(op, &mut state, context)? {
            keeps_setting = false;
        }
        let mut evaluation = Self {
            reading: Reading::new(state),
            position,
            keeps_setting,
            slots: SlotClaim::None,
        };
        if let Some(needed) = needed {
            let reading = &mut evaluation.reading;
            (reading.insufficient, reading.required) = (!reading.state.can_take(needed), needed);
            if reading.state.has_slots() {
                evaluation.check_lease(op, shard, context, now)?;
            }
        }
        Ok(evaluation)
    }

    pub fn slot_claim(&self) -> SlotClaim {
        self.slots
    }

    /// Changes the state in the reading. In a repeated transaction, nothing is taken.
    #[inline(always)]
    pub fn change(&mut self, change: Change, is_repeat: bool) {
        let Reading {
            state,
            insufficient,
            ..
        } = &mut self.reading;
        *insufficient &= !is_repeat;
        match change {
            Change::Take { tokens, .. } if !*insufficient && !is_repeat => state.take(tokens),
            Change::Refund(undo) => state.undo(undo),
            Change::Adjust(tokens) => state.adjust(tokens),
            Change::Follow(tokens, report) => {
                state.adjust(tokens);
                state.follow(report);
            }
            Change::Pause(span) => state.pause(span),
            Change::Reset => state.reset(),
            _ => {}
        }
        self.reading.is_repeat = is_repeat;
    }

    /// Returns true if the key is new and has to be stored.
    #[inline(always)]
    pub fn needs_room<K>(&self, op: &Op<K>) -> bool {
        self.position.is_none() && !op.shadow && !self.reading.state.is_unused()
    }

    /// Stores the result. The caller must have reserved room for a new key, except for a shadow one,
    /// which is stored only if there is room.
    #[inline(always)]
    pub fn write<K: Borrow<Key>>(
        &mut self,
        op: &Op<K>,
        granted: bool,
        shard: &mut Shard,
        context: &Context,
        now: Time,
    ) {
        let (key, room) = (op.key.borrow(), &context.room);
        let state = &self.reading.state;
        match (self.position, op.change) {
            (_, Change::Read | Change::Reserve { .. } | Change::Release { .. }) => {}
            (Some(at), Change::Take { .. }) if self.keeps_setting && !state.has_slots() => {
                if granted {
                    shard.record_take(at, state);
                }
            }
            (Some(at), _) => {
                let pattern = match op.change.is_on_lease() {
                    true => shard.pattern(at),
                    false => op.pattern,
                };
                self.write_lease(op, granted, shard, context, now);
                shard.replace(at, &self.reading.state, pattern, room, now);
            }
            (None, _) => {
                if !state.is_unused() && (!op.shadow || room.reserve(op.pattern).is_ok()) {
                    self.write_lease(op, granted, shard, context, now);
                    shard.insert(key, &self.reading.state, op.pattern, now);
                }
            }
        }
    }

    /// Decides what a take does about the key's concurrency limit.
    fn check_lease<K: Borrow<Key>>(
        &mut self,
        op: &Op<K>,
        shard: &Shard,
        context: &Context,
        now: Time,
    ) -> Result<(), Fault> {
        let (key, reading) = (op.key.borrow().as_str(), &mut self.reading);
        let claim = match &op.holder {
            Holder::SkipsSlots => {
                reading.insufficient = !reading.state.wait_for(reading.required).is_zero();
                return Ok(());
            }
            Holder::None => Err(Fault::lease_required(key)),
            Holder::Lease(lease) => match shard.lease(key, &lease.id, now) {
                Some(held) if (held.owner, held.claims) == (lease.owner, lease.claims) => {
                    Ok(SlotClaim::Repeat)
                }
                Some(_) => Err(Fault::lease_in_use(key)),
                None if lease.owner == LeaseOwner::ATTEMPT || reading.insufficient => {
                    Ok(SlotClaim::New)
                }
                None => context.room.check_leases().map(|()| SlotClaim::New),
            },
        };
        self.slots = claim.or_else(|fault| op.shadow.then_some(SlotClaim::None).ok_or(fault))?;
        Ok(())
    }

    /// Changes the key's leases, and then takes the slots in use from them.
    fn write_lease<K: Borrow<Key>>(
        &mut self,
        op: &Op<K>,
        granted: bool,
        shard: &mut Shard,
        context: &Context,
        now: Time,
    ) {
        let (key, reading) = (op.key.borrow().as_str(), &mut self.reading);
        if let Change::Reset = op.change {
            return shard.revoke_leases(key, &context.room);
        }
        if reading.state.leases().is_none() {
            return;
        }
        let is_taken = granted && !reading.insufficient;
        let (slots, next_expiry) = shard.update_leases(key, &context.room, |leases| {
            let Some(lease) = op.holder.lease() else {
                return;
            };
            let own = (leases.get(&lease.id, now)).filter(|held| held.owner == lease.owner);
            let kept = match (op.change, self.slots, own) {
                (Change::Take { tokens, .. }, SlotClaim::New, _) if is_taken => {
                    (!reading.is_repeat).then(|| new_record(lease, tokens))
                }
                (Change::Take { .. }, SlotClaim::Repeat, Some(held)) => {
                    Some(LeaseRecord { call: 0, ..held })
                }
                (Change::RenewLease, _, held) => held,
                (Change::ReleaseLease, _, Some(_)) => return leases.remove(&lease.id),
                (Change::AbandonLease | Change::Refund(_), _, Some(held))
                    if held.call == lease.call =>
                {
                    return leases.remove(&lease.id);
                }
                _ => None,
            };
            if let Some(record) = kept {
                leases.insert(&lease.id, record, now + lease.ttl);
                reading.holds_lease = true;
            }
        });
        reading.state.set_leases(slots, next_expiry);
    }
}

fn new_record(lease: &Lease, slots: u64) -> LeaseRecord {
    LeaseRecord {
        slots,
        owner: lease.owner,
        claims: lease.claims,
        call: lease.call,
    }
}

/// Gives the key the operation's limits, if the operation may change them. Returns true if it did.
fn change_limits<K: Borrow<Key>>(
    op: &Op<K>,
    state: &mut KeyState,
    context: &Context,
) -> Result<bool, Fault> {
    let is_free = match op.is_inline {
        true => state.is_full_and_unpaused(),
        false => state.is_unused(),
    };
    if !op.replaces_limit && !is_free {
        return Ok(false);
    }
    if op.is_inline && !state.can_remember(&op.limits) {
        return match op.replaces_limit || matches!(op.change, Change::Take { .. }) {
            true => Err(Fault::too_many_limits(op.key.borrow().as_str())),
            false => Ok(false),
        };
    }
    state.set_limits(&op.limits);
    state.read_wall_clock(&context.wall_clock);
    Ok(true)
}
