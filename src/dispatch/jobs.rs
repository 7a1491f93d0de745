//! All open jobs, with their timers.

use std::{
    collections::{BTreeSet, VecDeque},
    ops::Bound::{Excluded, Unbounded},
    sync::Arc,
    task::Waker,
};

use hashbrown::HashMap;

use super::{ids::JobId, job::Job, resources::Resources, spec::JobSpec};
use crate::{
    bucket::Time,
    fault::Fault,
    proto::{JobInfo, Progress},
    timers::Timers,
};

pub struct Jobs {
    /// This includes the closed jobs whose items are still being dropped.
    open: HashMap<JobId, OpenJob>,
    /// The jobs that have not been closed.
    listed: BTreeSet<JobId>,
    /// The jobs that are MapJobs calls.
    by_public_id: HashMap<String, JobId>,
    /// The jobs that have more items to admit or remove, which get reviews in round-robin order.
    to_review: VecDeque<JobId>,
    /// While all jobs are being reviewed, this is the lowest id that has not been reached.
    next_of_all: Option<JobId>,
    last_id: JobId,
    /// This holds one timer for each job: the earliest of the job's own.
    timers: Timers<JobId>,
    wakers: Vec<Waker>,
    rng: fastrand::Rng,
}

struct OpenJob {
    job: Job,
    timer: Option<Time>,
    is_queued_for_review: bool,
}

impl Jobs {
    /// `seed` determines the jitter of all retries.
    pub fn new(seed: u64) -> Self {
        Self {
            open: HashMap::new(),
            listed: BTreeSet::new(),
            by_public_id: HashMap::new(),
            to_review: VecDeque::new(),
            next_of_all: None,
            last_id: 0,
            timers: Timers::default(),
            wakers: Vec::new(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn len(&self) -> usize {
        self.listed.len()
    }

    /// Returns true until the job has been closed and all of its items have been dropped.
    pub fn contains(&self, id: JobId) -> bool {
        self.open.contains_key(&id)
    }

    /// Returns the number of jobs that are MapJobs calls.
    pub fn calls(&self) -> usize {
        self.by_public_id.len()
    }

    pub fn open(&mut self, spec: Arc<JobSpec>, resources: &mut Resources) -> Result<JobId, Fault> {
        self.last_id += 1;
        let id = self.last_id;
        let job = Job::open(id, spec, self.rng.fork(), resources)?;
        self.listed.insert(id);
        if !job.spec().is_stored {
            self.by_public_id.insert(job.spec().id.clone(), id);
        }
        self.open.insert(
            id,
            OpenJob {
                job,
                timer: None,
                is_queued_for_review: false,
            },
        );
        self.update(id, resources, |_, _| {});
        Ok(id)
    }

    pub fn close(&mut self, id: JobId, resources: &mut Resources) -> Option<Progress> {
        self.listed.remove(&id).then_some(())?;
        let spec = self.open[&id].job.spec();
        if !spec.is_stored {
            self.by_public_id.remove(&spec.id);
        }
        self.update(id, resources, Job::close)
    }

    /// Changes a job, if it still exists, and then reviews it.
    pub fn update<T>(
        &mut self,
        id: JobId,
        resources: &mut Resources,
        change: impl FnOnce(&mut Job, &mut Resources) -> T,
    ) -> Option<T> {
        #[cfg(test)]
        crate::work_counter::count();
        let open = self.open.get_mut(&id)?;
        let result = change(&mut open.job, resources);
        let needs_review = open.job.review(resources, &mut self.wakers);
        if open.job.is_removable() {
            self.timers.reschedule(id, &mut open.timer, None);
            self.open.remove(&id)?.job.remove(resources);
            return Some(result);
        }
        if needs_review && !std::mem::replace(&mut open.is_queued_for_review, true) {
            self.to_review.push_back(id);
        }
        let next_timer = Some(open.job.next_timer()).filter(|&due| due < Time::NEVER);
        if next_timer != open.timer {
            self.timers.reschedule(id, &mut open.timer, next_timer);
        }
        Some(result)
    }

    pub fn ids(&self) -> Vec<JobId> {
        self.listed.iter().copied().collect()
    }

    /// Schedules a review of every job.
    pub fn review_all(&mut self) {
        self.next_of_all = Some(0);
    }

    /// Reviews one job that has work left, or that `review_all` has not reached yet. Returns false if
    /// there is none.
    pub fn review_next(&mut self, resources: &mut Resources) -> bool {
        let next = (self.next_of_all).and_then(|from| self.listed.range(from..).next().copied());
        self.next_of_all = next.map(|id| id + 1);
        let Some(id) = next.or_else(|| {
            let id = self.to_review.pop_front()?;
            (self.open.entry(id)).and_modify(|open| open.is_queued_for_review = false);
            Some(id)
        }) else {
            return false;
        };
        self.update(id, resources, |_, _| {});
        true
    }

    pub fn next_timer(&self) -> Time {
        self.timers.next_due()
    }

    /// Returns false if no timer was due.
    pub fn fire_timer(&mut self, resources: &mut Resources) -> bool {
        let Some((_, id)) = self.timers.pop_due(resources.now) else {
            return false;
        };
        self.open.entry(id).and_modify(|open| open.timer = None);
        self.update(id, resources, Job::fire_timer);
        true
    }

    pub fn take_wakers(&mut self) -> Vec<Waker> {
        std::mem::take(&mut self.wakers)
    }

    /// Finds a job by the id that its caller sees.
    pub fn find(&self, public_id: &str) -> Option<JobId> {
        self.by_public_id.get(public_id).copied()
    }

    /// Returns the first `max` jobs that were opened after the job `after`.
    pub fn list(
        &self,
        after: JobId,
        max: usize,
        resources: &mut Resources,
    ) -> Vec<(JobId, JobInfo)> {
        (self.listed.range((Excluded(after), Unbounded)).take(max))
            .map(|&id| (id, self.open[&id].job.info(resources)))
            .collect()
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.open.is_empty() && self.timers.is_empty()
    }
}
