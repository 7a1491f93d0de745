//! Which queues must be examined: the dirty ones now, and the others when their timers fire.

use std::collections::VecDeque;

use super::ids::QueueId;
use crate::{bucket::Time, timers::Timers};

#[derive(Default)]
pub struct DueQueues {
    /// This may still list a queue that has closed or been examined since it was marked.
    dirty: VecDeque<QueueId>,
    timers: Timers<QueueId>,
    /// The index is the queue's id.
    states: Vec<State>,
}

#[derive(Default, Clone, Copy)]
struct State {
    is_dirty: bool,
    timer: Option<Time>,
}

impl DueQueues {
    /// Clears a queue's dirty mark and its timer. A new queue must be reset before any other use.
    pub fn reset(&mut self, id: QueueId) {
        if id >= self.states.len() {
            self.states.resize(id + 1, State::default());
        }
        self.states[id].is_dirty = false;
        self.set_timer(id, None);
    }

    pub fn mark_dirty(&mut self, id: QueueId) {
        if !std::mem::replace(&mut self.states[id].is_dirty, true) {
            self.dirty.push_back(id);
        }
    }

    /// Like [`Self::mark_dirty`], but the queue is examined before those that are dirty already.
    pub fn mark_dirty_first(&mut self, id: QueueId) {
        self.states[id].is_dirty = true;
        self.dirty.push_front(id);
    }

    /// Returns the next dirty queue, and resets it.
    pub fn pop_dirty(&mut self) -> Option<QueueId> {
        self.dirty.pop_front().inspect(|&id| self.reset(id))
    }

    pub fn set_timer(&mut self, id: QueueId, due: Option<Time>) {
        self.timers.reschedule(id, &mut self.states[id].timer, due);
    }

    pub fn next_timer(&self) -> Time {
        self.timers.next_due()
    }

    /// Marks a queue whose timer is due as dirty, and returns it with the timer's due time.
    pub fn fire_timer(&mut self, now: Time) -> Option<(Time, QueueId)> {
        let (due, id) = self.timers.pop_due(now)?;
        self.states[id].timer = None;
        self.mark_dirty(id);
        Some((due, id))
    }
}
