//! Decides one ShouldRateLimit call, in two steps.
//!
//! Refunds and the costs under `charge_always` are applied first, whatever the answer will be. The
//! other costs are then claimed together, or not at all if something has refused the request already.

use std::time::Duration;

use futures_util::future::join_all;

use super::{
    charge::Charge,
    descriptor::Hit,
    generated::RateLimitResponse,
    response::{response, status},
};
use crate::{
    engine::Engine,
    fault::{Fault, Reason},
    limiter::{Decision, Policy, Rule, Verdict},
    server::validate,
    wire::sizes::MAX_CLAIMS,
};

pub struct Call<'a> {
    engine: &'a Engine,
    /// One entry for each descriptor, in the request's order.
    treatments: Vec<Treatment>,
    charges: Vec<Charge<'a>>,
}

/// How the limits treat a descriptor.
#[derive(Clone, Copy, PartialEq)]
enum Treatment {
    /// It passes, because no limit matches it.
    Unmatched,
    /// It is refused without reading a bucket.
    Blocked,
    /// It is part of the charge at this position.
    Charged(usize),
}

impl<'a> Call<'a> {
    pub fn new(engine: &'a Engine, policy: &'a Policy, hits: &'a [Hit]) -> Result<Self, Fault> {
        let activity = engine.limiter().activity();
        let mut treatments = Vec::with_capacity(hits.len());
        let (mut charges, mut limited) = (Vec::<Charge>::new(), 0);
        for hit in hits {
            let (key, found) = (&hit.claim.key, policy.find(hit.whole_key()));
            let block = |verdict| {
                activity.record(key, found.counts(), verdict);
                Treatment::Blocked
            };
            treatments.push(
                match found
                    .rule(key, hit.claim.limit.as_ref())
                    .map(|rule| rule.without_slots())
                {
                    Err(fault) if fault.reason == Reason::NoLimit => {
                        activity.record_unmatched_descriptor();
                        Treatment::Unmatched
                    }
                    Err(_) => block(Verdict::Denied),
                    Ok(Rule::Inline(_)) if hit.has_zero_limit => block(Verdict::Refused),
                    Ok(rule) => {
                        limited += 1;
                        let known = charges.iter().position(|charge| charge.key() == key);
                        let position = known.unwrap_or_else(|| {
                            charges.push(Charge::new(hit, found, rule.clone()));
                            charges.len() - 1
                        });
                        charges[position].add(hit, rule);
                        Treatment::Charged(position)
                    }
                },
            );
        }
        validate::at_most("descriptors", limited, MAX_CLAIMS, "with a limit")?;
        charges.iter_mut().for_each(Charge::check_capacity);
        Ok(Self {
            engine,
            treatments,
            charges,
        })
    }

    pub async fn decide(mut self) -> Result<RateLimitResponse, Fault> {
        let adjusted = self.adjust().await;
        // A request that is refused without the store stays refused if the store fails.
        let was_claimed = if self.is_refused() {
            self.read().await;
            false
        } else {
            adjusted?;
            self.claim().await?
        };
        // The engine counts the claims that it decides.
        let uncounted = |charge: &&Charge| charge.is_unconditional() || !was_claimed;
        let (granted, activity) = (!self.is_refused(), self.engine.limiter().activity());
        (self.charges.iter().filter(uncounted)).for_each(|charge| charge.record(granted, activity));

        let statuses = self.treatments.iter().map(|treatment| match *treatment {
            Treatment::Unmatched => status(false, None),
            Treatment::Blocked => status(true, None),
            Treatment::Charged(at) => {
                status(self.charges[at].refuses(), self.charges[at].reading())
            }
        });
        Ok(response(statuses.collect(), self.retry_after()))
    }

    /// Applies the refunds and the unconditional costs. Each is a transaction of its own, so that a
    /// key without room cannot keep the others from being charged.
    async fn adjust(&mut self) -> Result<(), Fault> {
        let limiter = self.engine.limiter();
        let adjustments = (self.charges.iter_mut())
            .filter_map(|charge| Some((charge.adjustment()?, charge)))
            .map(|(adjustment, charge)| async move {
                match limiter.adjust_whole(&adjustment, charge.whole_key()).await {
                    Err(fault) if fault.reason != Reason::ServerFull => return Err(fault),
                    _ if !charge.is_unconditional() => {}
                    Err(_) => charge.lacks_room(),
                    Ok(reading) => {
                        charge.after_adjustment(reading);
                        // A cost of zero needs no room, but the real cost that follows it will.
                        if charge.may_be_new()
                            && !limiter.has_room(charge.key(), charge.whole_key())
                        {
                            charge.lacks_room();
                        }
                    }
                }
                Ok(())
            });
        let adjustments: Vec<_> = adjustments.collect();
        join_all(adjustments).await.into_iter().collect()
    }

    /// Claims the other costs. Returns false if the store had no room, and so decided nothing.
    async fn claim(&mut self) -> Result<bool, Fault> {
        match self.submit(true).await {
            Ok(None) => {}
            Ok(Some(decision)) => {
                for (charge, reading) in self.conditional().zip(decision.readings) {
                    charge.after_claim(reading, decision.retry_after);
                }
            }
            Err(fault) if fault.reason == Reason::ServerFull => {
                self.read().await;
                self.refuse_for_lack_of_room();
                return Ok(false);
            }
            Err(fault) => return Err(fault),
        }
        Ok(true)
    }

    /// Reads the buckets whose costs are not taken, to report them. The answer does not depend on
    /// that, so a failure is ignored.
    async fn read(&mut self) {
        if let Ok(Some(decision)) = self.submit(false).await {
            for (charge, reading) in self.conditional().zip(decision.readings) {
                charge.after_read(reading);
            }
        }
    }

    async fn submit(&mut self, takes: bool) -> Result<Option<Decision>, Fault> {
        let (claims, whole_keys): (Vec<_>, Vec<_>) = (self.conditional())
            .map(|charge| (charge.claim(takes), charge.whole_key()))
            .unzip();
        if claims.is_empty() {
            return Ok(None);
        }
        let limiter = self.engine.limiter();
        (limiter.try_consume_whole(&claims, &whole_keys).await).map(Some)
    }

    /// Refuses the descriptors that have no room. There may be room for each new key but not for all
    /// of them, and a full Redis refuses to change stored keys too, so it tries wider tests until
    /// some descriptor is refused.
    fn refuse_for_lack_of_room(&mut self) {
        let limiter = self.engine.limiter();
        let has_no_room = |charge: &Charge| !limiter.has_room(charge.key(), charge.whole_key());
        let tests: [&dyn Fn(&Charge<'a>) -> bool; 3] =
            [&has_no_room, &Charge::may_be_new, &|_| true];
        for is_affected in tests {
            let charges = self.charges.iter_mut();
            (charges.filter(|charge| charge.needs_tokens() && is_affected(charge)))
                .for_each(Charge::lacks_room);
            if self.is_refused() {
                return;
            }
        }
    }

    fn conditional(&mut self) -> impl Iterator<Item = &mut Charge<'a>> {
        (self.charges.iter_mut()).filter(|charge| !charge.is_unconditional())
    }

    fn is_blocked(&self) -> bool {
        self.treatments.contains(&Treatment::Blocked)
    }

    fn is_refused(&self) -> bool {
        self.is_blocked() || self.charges.iter().any(Charge::refuses)
    }

    /// Returns `None` unless the request was refused, and is known to pass after a wait.
    fn retry_after(&self) -> Option<Duration> {
        let mut waits = self.charges.iter().map(Charge::retry_after);
        let longest = waits.try_fold(Duration::ZERO, |longest, wait| Some(longest.max(wait?)));
        longest.filter(|_| self.is_refused() && !self.is_blocked())
    }
}
