//! Sharing a bucket fairly with the waiters of other servers.
//!
//! The waiter at the front of a queue records a reservation in the store. Other servers leave the
//! tokens of every reservation that is older than their own. A reservation's age counts from when
//! its queue was last served, so servers are served in round-robin order, however far they are from
//! the store and however long their queues are. A reservation also makes the store tell this server
//! of changes to the key, such as a release of slots.

use std::time::Duration;

use fastrand::Rng;
use smallvec::SmallVec;

use super::{ids::QueueId, need::Need, queue_table::QueueTable};
use crate::{
    bucket::Time,
    limit::KeyState,
    store::{Change, RemoteRank},
};

/// A reservation is sent again once its due time has moved later by this much. The store keeps it
/// for twice as long past its due time.
const MAX_DRIFT: Duration = Duration::from_millis(50);
/// A waiter that has changed queues this often is alternating between busy buckets. From then on it
/// reserves all of its buckets without slots in the store, and not only the one whose queue it is in.
const MOVES_BEFORE_RESERVING_ALL: u8 = 2;
/// Such a waiter reserves again at most this often. Each reply can move it to another queue, so
/// otherwise every request could cause several more.
const MIN_INTERVAL_AFTER_MOVES: Duration = Duration::from_millis(25);

/// The store dates a reservation by its arrival, so two waiters of nearly the same age can each be
/// the older on one key, and refuse each other. A waiter therefore adds up to this much to its age,
/// at random, after `TAKES_BEFORE_JITTER` takes and each time that their number has doubled.
const MAX_JITTER_MILLIS: u64 = 128;
const TAKES_BEFORE_JITTER: u32 = 8;

/// The store keeps a reservation for this long past its due time.
const GRACE: Duration = Duration::from_millis(100);

/// What a waiter at the front of a queue is waiting for.
#[derive(Clone, Copy)]
pub struct FrontWait {
    pub queue: QueueId,
    /// When its tokens are due, or else when a lease expires.
    pub due: Time,
    pub lacks_slots: bool,
    /// Until this time it may reserve everything that it needs: see `passed_over.rs`.
    pub slots_until: Time,
    /// See `remote_stall.rs`.
    pub is_overdue: bool,
    /// Its local reservations may hold up an overdue waiter, which has waited since this time.
    pub holds_up_since: Time,
}

/// One waiter's reservation in the store.
pub struct RemoteReservation {
    /// The waiter's id, by which the store knows the reservation.
    waiter: u64,
    priority: i32,
    waiting_since: Option<Time>,
    /// The due time that was last sent to the store.
    sent_due: Option<Time>,
    /// The queues whose buckets the store has been asked to reserve tokens in.
    reserved: SmallVec<[QueueId; 2]>,
    moves: u8,
    takes: u32,
    /// After a move, the waiter does not reserve again before this time.
    not_before: Time,
}

impl RemoteReservation {
    pub fn new(waiter: u64, priority: i32) -> Self {
        Self {
            waiter,
            priority,
            waiting_since: None,
            sent_due: None,
            reserved: SmallVec::new(),
            moves: 0,
            takes: 0,
            not_before: Time::ZERO,
        }
    }

    pub fn rank(&self, need: &Need, now: Time) -> RemoteRank {
        RemoteRank {
            priority: self.priority,
            headroom: need.headroom,
            waiter: self.waiter,
            age: now.since(self.waiting_since.unwrap_or(now)),
        }
    }

    /// Reserves tokens for a waiter at the front of a queue, unless the store is already up to date.
    /// Returns when to call this again.
    pub fn renew(
        &mut self,
        needs: &[Need],
        wait: FrontWait,
        table: &mut QueueTable,
        now: Time,
    ) -> Time {
        let FrontWait { queue, due, .. } = wait;
        let own_since = self.waiting_since.unwrap_or(now);
        // A waiter that lacks its headroom stays at the front while others are served. If they
        // inherited its age, its server would go first for as long as it waited.
        let lacks_headroom = |need: &Need| {
            need.queue == queue && need.headroom > 0 && !table[queue].has_in_store(need, now)
        };
        let offered = match needs.iter().any(lacks_headroom) {
            true => now,
            false => own_since,
        };
        let state = table[queue].remote_mut();
        let since = own_since.min(state.start_waiting(offered.min(wait.holds_up_since)));
        if wait.is_overdue {
            state.set_overdue_since(Some(since));
        }
        self.waiting_since = Some(since);
        if self.reserved.is_empty() && now < self.not_before {
            return self.not_before;
        }
        let wanted: SmallVec<[(&Need, Duration); 2]> = (needs.iter())
            .filter_map(|need| Some((need, self.due_in(need, wait, table, now)?)))
            .collect();
        let is_wanted = |queue: &QueueId| wanted.iter().any(|(need, _)| need.queue == *queue);
        // The store keeps the age that a reservation was made with, so an inherited age only counts
        // in a new one.
        if since < own_since || !self.reserved.iter().all(is_wanted) {
            self.release(needs, table);
        }
        let has_windows = (table[queue].bucket().state_for(1)).is_some_and(KeyState::has_windows);
        let state = table[queue].remote_mut();
        // The cache counts what others have reserved in a window as taken at each reading, so the due
        // time can move with every one. The reservation is sent again when theirs end anyway.
        let needed_until = if has_windows && wanted.len() == 1 {
            due.min(state.recheck_at())
        } else {
            due
        };
        let is_current = (self.sent_due).is_some_and(|sent| needed_until <= sent + MAX_DRIFT);
        if is_current && state.recheck_at() > now && self.reserved.len() == wanted.len() {
            return state.recheck_at();
        }
        state.start_recheck();
        self.sent_due = Some(due);
        self.reserved = wanted.iter().map(|(need, _)| need.queue).collect();
        for (need, due_in) in wanted {
            let reserve = Change::Reserve {
                tokens: need.tokens,
                due_in,
                rank: self.rank(need, now),
            };
            table.request_change(need.queue, reserve, false);
        }
        if self.moves >= MOVES_BEFORE_RESERVING_ALL {
            self.not_before = now + MIN_INTERVAL_AFTER_MOVES;
            self.read_other_slots(needs, table);
        }
        table[queue].remote_mut().recheck_at()
    }

    /// Reads the buckets with slots that the waiter has not reserved. It may join their queues only
    /// while it may not reserve, and would then never learn of their releases.
    fn read_other_slots(&self, needs: &[Need], table: &mut QueueTable) {
        for need in needs.iter().filter(|it| !self.reserved.contains(&it.queue)) {
            if table[need.queue].bucket().has_slots() {
                table.request_change(need.queue, Change::Read, false);
            }
        }
    }

    /// Returns when one need's tokens must be there, or `None` if they must not be reserved. Zero
    /// means as soon as possible.
    fn due_in(
        &self,
        need: &Need,
        wait: FrontWait,
        table: &QueueTable,
        now: Time,
    ) -> Option<Duration> {
        let queue = &table[need.queue];
        let has_slots = queue.bucket().state_for(need.tokens)?.has_slots();
        if need.queue == wait.queue {
            // A waiter that lacks a slot elsewhere leaves this queue as soon as its bucket has a token.
            // Until then, a reservation serves only to keep the turn of the waiters behind it.
            let is_needed = !wait.lacks_slots || has_slots || queue.waiters().len() > 1;
            return is_needed.then_some(Duration::ZERO);
        }
        let last_due = wait.slots_until.saturating_sub(GRACE);
        let due = match wait.lacks_slots {
            true if last_due > now => last_due,
            false if wait.slots_until > now => wait.due.min(wait.slots_until),
            false if !has_slots && self.moves >= MOVES_BEFORE_RESERVING_ALL => wait.due,
            _ => return None,
        };
        Some(due.since(now))
    }

    /// Records that the waiter's tokens are being requested, which counts as serving its queues.
    ///
    /// A waiter that goes before an older one inherits its age here too, since a job's waiter can be
    /// refused again and again without ever staying at the front.
    pub fn on_take_sent(&mut self, needs: &[Need], table: &mut QueueTable, now: Time) {
        self.sent_due = None;
        let stop_waiting = |need: &Need| table[need.queue].remote_mut().stop_waiting();
        let oldest = needs.iter().filter_map(stop_waiting).min();
        if oldest.is_some_and(|oldest| self.waiting_since.is_none_or(|own| oldest < own)) {
            self.waiting_since = oldest;
            self.release(needs, table);
        }
        self.takes = self.takes.saturating_add(1);
        if self.takes >= TAKES_BEFORE_JITTER && self.takes.is_power_of_two() {
            let seed = self.waiter ^ now.since(Time::ZERO).as_nanos() as u64;
            let jitter = Duration::from_millis(Rng::with_seed(seed).u64(..MAX_JITTER_MILLIS));
            self.waiting_since = self.waiting_since.map(|it| it.saturating_sub(jitter));
            self.release(needs, table);
        }
    }

    /// The store removes a waiter's reservations when it grants the tokens, so none need releasing.
    pub fn on_granted(&mut self) {
        self.reserved.clear();
    }

    /// Releases the reservation of a waiter that is joining `queue`, if it is in another bucket.
    pub fn on_join(&mut self, needs: &[Need], queue: QueueId, table: &mut QueueTable) {
        if self.reserved.iter().any(|&reserved| reserved != queue) {
            self.release(needs, table);
            self.moves = self.moves.saturating_add(1);
        }
    }

    pub fn release(&mut self, needs: &[Need], table: &mut QueueTable) {
        self.sent_due = None;
        let (reserved, waiter) = (std::mem::take(&mut self.reserved), self.waiter);
        for need in needs.iter().filter(|need| reserved.contains(&need.queue)) {
            table.request_change(need.queue, Change::Release { waiter }, false);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{
        bucket::Limit,
        store::{Key, MemoryStore},
    };

    #[test]
    fn a_waiter_that_inherits_an_age_replaces_its_reservation_once() {
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        let mut table = QueueTable::new(Arc::default(), Arc::default(), Arc::default());
        let limit = Limit::per_second(1.0, 10);
        let queue = table.retain(&Key::new("key".into()), Some(&limit.into()), at(0));
        table.next_request().expect("a new queue reads its bucket");
        let needs = [Need {
            queue,
            tokens: 10,
            headroom: 0,
        }];
        let mut reservation = RemoteReservation::new(1, 0);
        let mut renew = |table: &mut QueueTable, now| -> Vec<Change> {
            let wait = FrontWait {
                queue,
                due: at(10),
                lacks_slots: false,
                slots_until: Time::ZERO,
                is_overdue: false,
                holds_up_since: Time::NEVER,
            };
            reservation.renew(&needs, wait, table, now);
            let requests = std::iter::from_fn(|| table.next_request());
            requests.map(|request| request.ops()[0].change).collect()
        };
        assert!(matches!(
            renew(&mut table, at(2))[..],
            [Change::Reserve { .. }]
        ));

        // An older waiter is at the front for a moment, as during this one's refused take.
        table[queue].remote_mut().start_waiting(at(0));
        let changes = renew(&mut table, at(3));
        let [Change::Release { waiter: 1 }, Change::Reserve { rank, .. }] = changes[..] else {
            panic!("the store keeps the old age after {changes:?}");
        };
        assert_eq!(rank.age, Duration::from_secs(3));
        assert!(renew(&mut table, at(4)).is_empty());
    }

    #[test]
    fn a_take_that_goes_before_an_older_waiter_has_that_waiters_age() {
        let now = Time::ZERO + Duration::from_secs(5);
        let mut table = QueueTable::new(Arc::default(), Arc::default(), Arc::default());
        let need = Need {
            queue: table.retain(&Key::new("key".into()), None, now),
            tokens: 1,
            headroom: 0,
        };
        table[need.queue].remote_mut().start_waiting(Time::ZERO);
        for age in [5, 0] {
            let mut reservation = RemoteReservation::new(1, 0);
            reservation.on_take_sent(&[need], &mut table, now);
            assert_eq!(reservation.rank(&need, now).age, Duration::from_secs(age));
        }
    }

    /// Opens a queue under these limits for each key, and returns a need of one token from each.
    fn open_queues(keys: &[&str], limits: &str) -> (QueueTable, Vec<Need>) {
        let mut table = QueueTable::new(Arc::default(), Arc::default(), Arc::default());
        let limits = limits.parse().unwrap();
        let need = |&key: &&str| Need {
            queue: table.retain(&Key::new(key.into()), Some(&limits), Time::ZERO),
            tokens: 1,
            headroom: 0,
        };
        let needs = keys.iter().map(need).collect();
        while table.next_request().is_some() {}
        (table, needs)
    }

    /// Has the waiter join a queue and renew its reservation. Returns how many reservations and
    /// reads that sent.
    fn reserve_in(
        queue: QueueId,
        (reservation, needs): (&mut RemoteReservation, &[Need]),
        table: &mut QueueTable,
        now: Time,
    ) -> usize {
        let wait = FrontWait {
            queue,
            due: Time::ZERO + Duration::from_secs(10),
            lacks_slots: false,
            slots_until: Time::ZERO,
            is_overdue: false,
            holds_up_since: Time::NEVER,
        };
        reservation.on_join(needs, queue, table);
        reservation.renew(needs, wait, table, now);
        let requests = std::iter::from_fn(|| table.next_request());
        (requests.filter(|it| !it.is_release())).count()
    }

    #[test]
    fn a_waiter_that_alternates_asks_about_all_of_its_keys_but_only_at_intervals() {
        for limits in ["1/second", "1 concurrent"] {
            let (mut table, needs) = open_queues(&["a", "b"], limits);
            let mut reservation = RemoteReservation::new(1, 0);
            let mut reserve = |need: &Need, now| {
                reserve_in(need.queue, (&mut reservation, &needs), &mut table, now)
            };
            let moves = needs.iter().cycle().take(5);
            let sent: Vec<_> = moves.map(|need| reserve(need, Time::ZERO)).collect();
            assert_eq!(sent, [1, 1, 2, 0, 0], "{limits}");
            assert_eq!(reserve(&needs[0], Time::ZERO + MIN_INTERVAL_AFTER_MOVES), 2);
        }
    }

    #[test]
    fn a_waiter_for_a_slot_reserves_again_when_its_server_has_no_reservation_left() {
        let (mut table, needs) = open_queues(&["a"], "2 concurrent");
        let (queue, store) = (needs[0].queue, MemoryStore::new(1, |_| false));
        let [mut leaving, mut staying] = [1, 2].map(|id| RemoteReservation::new(id, 0));
        let reserve = |reservation: &mut _, table: &mut _| {
            reserve_in(queue, (reservation, &needs), table, Time::ZERO)
        };
        let answer = |table: &mut QueueTable, reserved_until| {
            let request = table.next_request().unwrap();
            let mut outcome = store.apply(request.ops(), Time::ZERO).unwrap();
            outcome.readings[0].reserved_until = reserved_until;
            table.complete(&request, Some(&outcome), Time::ZERO);
        };
        assert_eq!(reserve(&mut leaving, &mut table), 1);
        assert_eq!(reserve(&mut staying, &mut table), 1);
        table.request_change(queue, Change::Read, false);
        leaving.release(&needs, &mut table);
        answer(&mut table, Time::ZERO + Duration::from_secs(25));
        answer(&mut table, Time::ZERO);
        assert_eq!(reserve(&mut staying, &mut table), 1);
    }

    #[test]
    fn a_waiter_inherits_the_age_of_an_overdue_one_that_it_holds_up() {
        let (mut table, needs) = open_queues(&["a"], "1/second");
        let mut reservation = RemoteReservation::new(1, 0);
        let age = Duration::from_secs(5);
        let now = Time::ZERO + age;
        let wait = FrontWait {
            queue: needs[0].queue,
            due: now,
            lacks_slots: false,
            slots_until: Time::ZERO,
            is_overdue: true,
            holds_up_since: Time::ZERO,
        };
        reservation.renew(&needs, wait, &mut table, now);
        assert_eq!(reservation.rank(&needs[0], now).age, age);
        assert_eq!(table[wait.queue].remote().overdue_since(), Some(Time::ZERO));
    }

    #[test]
    fn a_waiter_that_is_refused_again_and_again_changes_its_age_a_little() {
        let (mut table, needs) = open_queues(&["a"], "1/second");
        let (mut reservation, now) = (RemoteReservation::new(1, 0), Time::ZERO + GRACE * 10);
        reserve_in(needs[0].queue, (&mut reservation, &needs), &mut table, now);
        let mut age_after = |takes| {
            (0..takes).for_each(|_| reservation.on_take_sent(&needs, &mut table, now));
            reservation.rank(&needs[0], now).age.as_millis() as u64
        };
        assert_eq!(age_after(TAKES_BEFORE_JITTER - 1), 0);
        assert!((1..MAX_JITTER_MILLIS).contains(&age_after(1)));
    }
}
