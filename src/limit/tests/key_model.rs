//! A key's limits, pause and leases, as rules L1 and L6 to L11 in docs/rules.md describe them.

use super::limit_model::{Clocks, Kind, LimitModel, SECOND, Spec};
use crate::fault::Reason;

#[derive(Debug, Clone, Default)]
pub struct KeyModel {
    pub in_force: Vec<LimitModel>,
    pub remembered: Vec<LimitModel>,
    /// Each live lease, with its slots and its expiry.
    leases: Vec<(LeaseModel, i64, i64)>,
    paused_until: i64,
    clocks: Clocks,
}

#[derive(Debug, Clone, PartialEq)]
pub struct LeaseModel {
    pub id: u8,
    pub client: u8,
    /// Each key's number, with its tokens.
    pub claims: Vec<(usize, i64)>,
}

/// What a take does about a key's slots.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LeaseUse {
    None,
    New,
    Repeat,
}

impl KeyModel {
    pub fn specs(&self) -> Vec<Spec> {
        self.in_force.iter().map(|limit| limit.spec).collect()
    }

    pub fn advance(&mut self, clocks: Clocks) {
        self.clocks = clocks;
        self.leases.retain(|&(.., expiry)| expiry > clocks.now);
        (self.in_force.iter_mut().chain(&mut self.remembered)).for_each(|it| it.advance(clocks));
    }

    pub fn forget_unused(&mut self) {
        self.remembered.retain(|limit| match limit.spec.kind {
            Kind::Concurrent => !self.leases.is_empty(),
            _ => !limit.is_unused(),
        });
    }

    pub fn set_limits(&mut self, specs: &[Spec]) -> Result<(), Reason> {
        let is_lone_bucket = |specs: &[Spec]| matches!(specs, [it] if it.kind == Kind::Bucket);
        let is_known = |it: &LimitModel| it.spec.has_kind_and_period_of(&specs[0]);
        if is_lone_bucket(specs)
            && is_lone_bucket(&self.specs())
            && !self.remembered.iter().any(is_known)
        {
            self.in_force[0].keep_balance(specs[0]);
        }
        self.remembered.append(&mut self.in_force);
        for &spec in specs {
            let is_same = |it: &mut LimitModel| it.spec.has_kind_and_period_of(&spec);
            let known = self.remembered.extract_if(.., is_same).next();
            let mut limit = known.unwrap_or(LimitModel::unused(spec, self.clocks));
            limit.spec = spec;
            self.in_force.push(limit);
        }
        self.forget_unused();
        self.pause(0);
        let fits = self.in_force.len() + self.remembered.len() <= 16;
        fits.then_some(()).ok_or(Reason::InvalidRequest)
    }

    pub fn leases(&self) -> usize {
        self.leases.len()
    }

    pub fn pause_left(&self) -> i64 {
        (self.paused_until - self.clocks.now).max(0)
    }

    pub fn remaining(&self, limit: &LimitModel) -> f64 {
        let slots = self.leases.iter().map(|&(_, slots, _)| slots);
        match limit.spec.kind {
            Kind::Concurrent => (limit.spec.capacity - slots.sum::<i64>()) as f64,
            _ => limit.remaining(),
        }
    }

    /// Returns the shortest and the longest wait that one limit may report.
    pub fn wait_in(&self, limit: &LimitModel, tokens: i64) -> (i64, i64) {
        match limit.spec.kind {
            Kind::Concurrent if self.remaining(limit) < tokens as f64 => (1, SECOND),
            Kind::Concurrent => (0, 0),
            _ => limit.wait_for(tokens),
        }
    }

    pub fn wait_for(&self, tokens: i64) -> (i64, i64) {
        let waits = self.in_force.iter().map(|it| self.wait_in(it, tokens));
        let pause = (self.pause_left(), self.pause_left());
        waits.fold(pause, |a, b| (a.0.max(b.0), a.1.max(b.1)))
    }

    pub fn use_of(&self, lease: Option<&LeaseModel>) -> Result<LeaseUse, Reason> {
        if !self.specs().iter().any(|it| it.kind == Kind::Concurrent) {
            return Ok(LeaseUse::None);
        }
        let lease = lease.ok_or(Reason::LeaseRequired)?;
        match self.leases.iter().find(|(held, ..)| held.id == lease.id) {
            None => Ok(LeaseUse::New),
            Some((held, ..)) if held == lease => Ok(LeaseUse::Repeat),
            Some(_) => Err(Reason::InvalidRequest),
        }
    }

    pub fn hold(&mut self, lease: LeaseModel, slots: i64, ttl: i64) {
        self.leases.push((lease, slots, self.clocks.now + ttl));
    }

    /// Returns true if the client's lease is live. A `ttl` of zero releases it.
    pub fn renew(&mut self, lease: &LeaseModel, ttl: i64) -> bool {
        let is_own = |held: &LeaseModel| (held.id, held.client) == (lease.id, lease.client);
        let own = self.leases.iter_mut().find(|(held, ..)| is_own(held));
        own.map(|(.., expiry)| *expiry = self.clocks.now + ttl)
            .is_some()
    }

    pub fn adjust(&mut self, tokens: i64) {
        self.in_force.iter_mut().for_each(|limit| match tokens {
            ..0 => limit.take(-tokens),
            0.. => limit.refund(tokens),
        });
    }

    pub fn follow(&mut self, at_most: i64, resets_after: Option<i64>) {
        let fixed = (self.in_force.iter_mut()).find(|it| it.spec.kind == Kind::Fixed);
        if let (Some(fixed), Some(span)) = (fixed, resets_after) {
            fixed.lower_to(at_most);
            return fixed.move_end(span);
        }
        let timed = self.in_force.iter_mut().filter(|it| it.spec.period > 0);
        if let Some(shortest) = timed.min_by_key(|it| it.spec.period) {
            shortest.lower_to(at_most);
        }
    }

    pub fn pause(&mut self, span: i64) {
        self.paused_until = self.paused_until.max(self.clocks.now + span);
        (self.in_force.iter_mut()).for_each(|limit| limit.pause_until(self.paused_until));
    }

    pub fn reset(&mut self) {
        let unused = |spec| LimitModel::unused(spec, self.clocks);
        *self = Self {
            in_force: self.specs().into_iter().map(unused).collect(),
            clocks: self.clocks,
            ..Self::default()
        };
    }
}
