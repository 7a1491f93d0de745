//! Groups a job's waiting items into lanes, by the buckets that they claim.
//!
//! Only the first item of a lane competes for slots and tokens. So an item that has to wait delays
//! only the items that claim the same buckets.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Index,
};

use hashbrown::HashMap;
use slab::Slab;
use smallvec::SmallVec;

use super::{item::PendingItem, lane_items::LaneItems};
use crate::{
    bucket::Time,
    dispatch::{ids::WorkerId, spec::JobSpec},
    limit::Limits,
    limiter::waiting::{QueueId, WaitQueues, WaiterId},
};

pub type LaneId = usize;

/// A lane has one store request in flight at most. With a remote store, items with the same keys
/// are spread over this many lanes, so that a job is not limited to one item per round trip.
const SHARDS: u64 = 64;
/// A worker takes one isolated item at a time, so a change to a worker need not wake many lanes.
const MAX_ISOLATED_RETRIES: usize = 16;

#[derive(Clone, PartialEq, Eq, Hash)]
struct LaneKey {
    /// The queues of the items' own claims, sorted. The lane holds a reference to each.
    queues: SmallVec<[QueueId; 2]>,
    /// Isolated items get separate lanes, because they wait for workers that other items don't need.
    is_isolated: bool,
    shard: u8,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LaneState {
    /// The lane needs a slot. It goes before the others if tokens are already reserved for it.
    NeedsSlot { tokens_reserved: bool },
    /// The lane has reserved a slot on this worker, and its tokens are being taken.
    TakingTokens(WorkerId),
    /// The lane is in a wait queue.
    NeedsTokens,
    /// The lane is in a wait queue, and keeps its slot on this worker until this time.
    KeepingSlot(WorkerId, Time),
    /// Every worker with a free slot is already running an isolated item.
    AwaitingIsolation,
}

impl LaneState {
    pub const INITIAL: Self = Self::NeedsSlot {
        tokens_reserved: false,
    };
}

pub struct Lane {
    key: LaneKey,
    /// An item with a waiter stays first even if an older item is retried. A lane is never empty.
    items: LaneItems,
    /// The first item's waiter in the wait queues, once it has tried to take its tokens.
    waiter: Option<WaiterId>,
    state: LaneState,
    /// For each of the key's queues, the inline limit that the lane's items last brought.
    inline_limits: SmallVec<[Option<Limits>; 1]>,
}

#[derive(Default)]
pub struct Lanes {
    all: Slab<Lane>,
    by_key: HashMap<LaneKey, LaneId>,
    /// The lanes that need a slot: first those with reserved tokens, then by the index of the first item.
    needing_slots: BTreeMap<(bool, u64), LaneId>,
    /// This may still list lanes that have since left that state.
    awaiting_isolation: VecDeque<LaneId>,
}

impl Lanes {
    pub fn get(&self, id: LaneId) -> Option<&Lane> {
        self.all.get(id)
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// Returns a number that is higher than every lane's id.
    pub fn id_bound(&self) -> LaneId {
        self.all.capacity()
    }

    pub fn waiters(&self) -> impl Iterator<Item = Option<WaiterId>> {
        self.all.iter().map(|(_, lane)| lane.waiter)
    }

    pub fn need_slots(&self) -> bool {
        !self.needing_slots.is_empty() || !self.awaiting_isolation.is_empty()
    }

    pub fn first_needing_slot(&self) -> Option<LaneId> {
        self.needing_slots.values().next().copied()
    }

    /// Returns the lane that starts with the item at `index`, if that lane needs a slot.
    pub fn needing_slot_for(&self, index: u64) -> Option<LaneId> {
        let lane = |key| self.needing_slots.get(&(key, index)).copied();
        lane(false).or_else(|| lane(true))
    }

    /// Adds an item to the lane for its keys. A new item's inline limits are applied, unless the
    /// lane's previous item brought the same ones.
    pub fn push(
        &mut self,
        item: PendingItem,
        spec: &JobSpec,
        queues: &mut WaitQueues,
        now: Time,
    ) -> LaneId {
        let is_store_remote = queues.is_store_remote();
        let table = queues.table();
        let claims = item.item().claims().iter().filter(|claim| claim.tokens > 0);
        let mut retained: SmallVec<[(QueueId, Option<Limits>); 2]> = claims
            .map(|claim| {
                (
                    table.retain(&claim.key, claim.limit.as_ref(), now),
                    claim.limit.clone(),
                )
            })
            .collect();
        retained.sort_unstable_by_key(|(queue, _)| *queue);
        let is_sharded = is_store_remote && !(retained.is_empty() && spec.claims.is_empty());
        let key = LaneKey {
            queues: retained.iter().map(|(queue, _)| *queue).collect(),
            is_isolated: item.needs_isolation(spec),
            shard: if is_sharded { item.index() % SHARDS } else { 0 } as u8,
        };

        let id = if let Some(&id) = self.by_key.get(&key) {
            key.queues.iter().for_each(|&queue| table.release(queue));
            id
        } else {
            let id = self.all.insert(Lane {
                key: key.clone(),
                items: LaneItems::new(),
                waiter: None,
                state: LaneState::INITIAL,
                inline_limits: retained.iter().map(|_| None).collect(),
            });
            self.by_key.insert(key, id);
            id
        };
        self.update(id, |lane| {
            for ((queue, limit), last) in retained.into_iter().zip(&mut lane.inline_limits) {
                if let Some(limit) = limit
                    && last.replace(limit.clone()).as_ref() != Some(&limit)
                    && !item.has_started()
                {
                    table.set_inline_limit(queue, limit);
                }
            }
            lane.items.insert(item, lane.waiter.is_some());
        });
        id
    }

    /// Removes a lane's first item and cancels its waiter. The lane must not have a reserved slot.
    pub fn pop_first(&mut self, id: LaneId, queues: &mut WaitQueues) -> PendingItem {
        let item = self.update(id, |lane| {
            if let Some(waiter) = lane.waiter.take() {
                queues.cancel(waiter);
            }
            lane.state = LaneState::INITIAL;
            lane.items.pop_first().expect("a lane is never empty")
        });
        if self.all[id].items.first().is_none() {
            let key = self.all.remove(id).key;
            self.by_key.remove(&key);
            (key.queues.iter()).for_each(|&queue| queues.table().release(queue));
        }
        item
    }

    pub fn set_waiter(&mut self, id: LaneId, waiter: WaiterId) {
        self.all[id].waiter = Some(waiter);
    }

    /// Cancels a lane's waiter, and puts that waiter's item back in order of index.
    pub fn cancel_waiter(&mut self, id: LaneId, queues: &mut WaitQueues) {
        if let Some(waiter) = self.all[id].waiter.take() {
            queues.cancel(waiter);
            self.update(id, |lane| lane.items.put_oldest_first());
        }
    }

    pub fn set_state(&mut self, id: LaneId, state: LaneState) {
        if state == LaneState::AwaitingIsolation {
            self.awaiting_isolation.push_back(id);
        }
        self.update(id, |lane| lane.state = state);
    }

    /// Lets some of the lanes that are awaiting isolation look for a worker again. Returns true if
    /// others are left.
    pub fn retry_isolated(&mut self) -> bool {
        for _ in 0..MAX_ISOLATED_RETRIES {
            if let Some(id) = self.awaiting_isolation.pop_front()
                && (self.get(id)).is_some_and(|lane| lane.state == LaneState::AwaitingIsolation)
            {
                self.set_state(id, LaneState::INITIAL);
            }
        }
        !self.awaiting_isolation.is_empty()
    }

    /// Changes a lane, and updates its entry in `needing_slots`.
    fn update<T>(&mut self, id: LaneId, change: impl FnOnce(&mut Lane) -> T) -> T {
        let lane = &mut self.all[id];
        let before = lane.slot_order();
        let result = change(lane);
        let after = lane.slot_order();
        if before != after {
            before.map(|before| self.needing_slots.remove(&before));
            after.map(|after| self.needing_slots.insert(after, id));
        }
        result
    }
}

impl Index<LaneId> for Lanes {
    type Output = Lane;

    fn index(&self, id: LaneId) -> &Lane {
        &self.all[id]
    }
}

impl Lane {
    pub fn state(&self) -> LaneState {
        self.state
    }

    pub fn waiter(&self) -> Option<WaiterId> {
        self.waiter
    }

    pub fn first(&self) -> &PendingItem {
        self.items.first().expect("a lane is never empty")
    }

    pub fn is_isolated(&self) -> bool {
        self.key.is_isolated
    }

    /// Returns true if an older item is behind the first one.
    pub fn is_out_of_order(&self) -> bool {
        self.items.is_out_of_order()
    }

    fn slot_order(&self) -> Option<(bool, u64)> {
        let LaneState::NeedsSlot { tokens_reserved } = self.state else {
            return None;
        };
        Some((!tokens_reserved, self.items.first()?.index()))
    }
}
