//! Tokens that one bucket keeps for waiters that are not in its queue.
//!
//! A reservation grows from zero to its waiter's claim at the bucket's refill rate, and is complete
//! when the waiter is due. So it delays other callers by at most the refill time of that claim.
//! Slots do not refill, so they are reserved only for a short time: see `passed_over.rs`.

use std::collections::BTreeMap;

use super::rank::Rank;
use crate::{
    bucket::Time,
    limit::{KeyState, Reserve, Reserved},
};

/// Only this many reservations count at a time, those of the lowest ranks, so that a decision stays
/// cheap. Every waiter is among them eventually, so none starves.
const MAX_COUNTED: usize = 16;
/// One decision activates or expires at most this many reservations. Later ones handle the rest.
const MAX_UPDATES: usize = 64;

#[derive(Debug, Clone, Copy)]
pub struct Reservation {
    pub tokens: u64,
    pub headroom: u64,
    /// The time at which all of `tokens` must be in the bucket.
    pub due: Time,
    pub expires: Time,
    /// See [`Reserve::starts_early`].
    pub starts_early: bool,
    /// The reservation includes slots until this time.
    pub slots_until: Time,
}

#[derive(Default)]
pub struct Reservations {
    /// The reservations that have not started to grow, by the time at which they will.
    scheduled: BTreeMap<(Time, Rank), Reservation>,
    active: BTreeMap<Rank, Reservation>,
}

impl Reservations {
    pub fn reserve(&mut self, start: Time, rank: Rank, reservation: Reservation) {
        self.scheduled.insert((start, rank), reservation);
    }

    /// Returns true if the reservation was active, and so may have been delaying other callers.
    pub fn release(&mut self, start: Time, rank: Rank) -> bool {
        self.scheduled.remove(&(start, rank)).is_none() && self.active.remove(&rank).is_some()
    }

    /// Returns the tokens that a caller of this rank and headroom must leave in the bucket, and the
    /// time at which the first of the reservations behind that number expires.
    pub fn reserved(
        &mut self,
        rank: Rank,
        headroom: u64,
        state: &KeyState,
        now: Time,
    ) -> (Reserved, Time) {
        for _ in 0..MAX_UPDATES {
            if let Some(first) = (self.scheduled.first_entry()).filter(|it| it.key().0 <= now) {
                let ((_, rank), reservation) = first.remove_entry();
                self.active.insert(rank, reservation);
            } else if let Some((&old, _)) = self.ahead_of(rank).find(|(_, it)| it.expires <= now) {
                self.active.remove(&old);
            } else {
                break;
            }
        }
        let (mut tokens, mut max_headroom, mut first_expiry) =
            (Reserved::none(state), 0, Time::NEVER);
        for (_, reservation) in
            (self.ahead_of(rank)).filter(|(_, it)| it.headroom <= headroom && it.expires > now)
        {
            let reserve = Reserve {
                tokens: reservation.tokens,
                due_in: reservation.due.since(now),
                starts_early: reservation.starts_early,
                includes_slots: reservation.slots_until > now,
            };
            tokens.add(state, reserve);
            if reserve.includes_slots {
                first_expiry = first_expiry.min(reservation.slots_until);
            }
            max_headroom = max_headroom.max(reservation.headroom);
            first_expiry = first_expiry.min(reservation.expires);
        }
        tokens.add_headroom(max_headroom);
        (tokens, first_expiry)
    }

    fn ahead_of(
        &self,
        rank: Rank,
    ) -> std::iter::Take<std::collections::btree_map::Range<'_, Rank, Reservation>> {
        self.active.range(..rank).take(MAX_COUNTED)
    }
}
