//! Simulated callers of MapJobs, some of which read their results slowly.

use std::{
    sync::Arc,
    task::{Poll, Wake},
    time::Duration,
};

use super::{
    HANDLERS, KEYS, ServerId, WakeFlag, World, key_number, ledger::Grant, limits::assert_kept,
};
use crate::{
    bucket::Time,
    dispatch::{Item, JobId, JobSpec, ReceivedItem, Retry},
    limiter::Claim,
    proto::{ErrorKind, Payload, Task, item_result::Outcome, payload::Kind},
};

pub struct Caller {
    server: ServerId,
    id: JobId,
    pub spec: Arc<JobSpec>,
    /// The keys that the job and its items have claimed.
    pub keys: [bool; KEYS],
    starts: Vec<Grant>,
    unsent: usize,
    /// For each item sent, whether it has its result.
    answered: Vec<bool>,
    room: Arc<WakeFlag>,
    results: Arc<WakeFlag>,
    reads_from: Time,
}

impl Caller {
    pub fn next_read(&self, now: Time) -> Time {
        if self.reads_from > now {
            self.reads_from
        } else {
            Time::NEVER
        }
    }
}

impl World {
    pub fn open_a_job(&mut self, server: ServerId) {
        let (spec, items) = (self.job_spec(), self.rng.usize(..40));
        self.open_job(server, spec, items);
    }

    pub fn job_spec(&mut self) -> JobSpec {
        JobSpec {
            id: self.rng.u64(..).to_string(),
            name: String::new(),
            handler: HANDLERS[self.rng.usize(..HANDLERS.len())].into(),
            is_stored: false,
            pairing: None,
            concurrency: self.rng.bool().then(|| self.rng.usize(1..4)),
            rate_limit: self
                .fault_occurs(4)
                .then(|| self.kinds.random(&mut self.rng)),
            claims: self.claims(2),
            retry: Retry {
                attempts: self.rng.u32(1..4),
                backoff: self.random_delay(300),
                ..Retry::default()
            },
            task_timeout: self
                .rng
                .bool()
                .then(|| self.random_delay(400) + Duration::from_millis(1)),
            timeout: self.fault_occurs(8).then(|| self.random_delay(5000)),
            ordered: self.rng.bool(),
            window: self.rng.usize(1..30),
            max_errors: self.fault_occurs(8).then_some(3),
            priority: self.rng.i32(-1..=1),
            worker_wait: if self.fault_occurs(8) {
                self.random_delay(1000)
            } else {
                Duration::from_secs(30)
            },
            max_worker_losses: self.rng.u32(0..4),
            max_throttles: self.rng.u32(0..3),
        }
    }

    pub fn open_job(&mut self, server: ServerId, spec: JobSpec, items: usize) {
        let spec = Arc::new(spec);
        let id = self.scheduler(server).open_job(spec.clone()).unwrap();
        self.jobs.push(Caller {
            server,
            id,
            spec,
            keys: [false; KEYS],
            starts: Vec::new(),
            unsent: items,
            answered: Vec::new(),
            room: WakeFlag::new(),
            results: WakeFlag::new(),
            reads_from: self.now,
        });
    }

    pub fn cancel_a_job(&mut self) {
        if !self.jobs.is_empty() {
            let job = self.jobs.swap_remove(self.rng.usize(..self.jobs.len()));
            self.scheduler(job.server).close_job(job.id);
        }
    }

    /// Records that a task has left its job's server, which is when its tokens count as granted.
    pub fn record_start(&mut self, server: ServerId, task: &Task) {
        let (claims, time) = (self.claims_of(task).to_vec(), self.now);
        self.ledger.record_grant(server, &claims, time);
        if let Some(job) = self.jobs.iter_mut().find(|job| job.spec.id == task.job_id) {
            job.starts.push(Grant {
                server,
                time,
                tokens: 1,
            });
        }
    }

    pub fn claims_of(&self, task: &Task) -> &[Claim] {
        &self.item_claims[task.item_id.parse::<usize>().unwrap()]
    }

    /// Returns true if any caller did anything.
    pub fn poll_jobs(&mut self) -> bool {
        let mut made_progress = false;
        for position in (0..self.jobs.len()).rev() {
            if self.write(position) | self.read(position) {
                made_progress = true;
                self.run_until_idle();
            }
        }
        made_progress
    }

    fn write(&mut self, position: usize) -> bool {
        let job = &mut self.jobs[position];
        let Some(waker) = job.room.take() else {
            return false;
        };
        let (server, id) = (job.server, job.id);
        let scheduler = &mut self.servers[server].scheduler;
        if scheduler.poll_room(id, &waker).is_pending() {
            return true;
        }
        if job.unsent == 0 {
            scheduler.end_input(id);
            return true;
        }
        let count = self.rng.usize(1..=job.unsent);
        job.unsent -= count;
        job.answered.resize(job.answered.len() + count, false);
        waker.wake();
        let items = (0..count).map(|_| self.item(position)).collect();
        self.scheduler(server).push_items(id, items);
        true
    }

    fn item(&mut self, position: usize) -> ReceivedItem {
        let claims = self.claims(self.max_item_claims);
        let id = self.item_claims.len().to_string();
        let job = &mut self.jobs[position];
        let all = [&job.spec.claims[..], &claims].concat();
        (all.iter()).for_each(|claim| job.keys[key_number(&claim.key)] = true);
        self.item_claims.push(all);
        let claims = Some(claims)
            .filter(|claims| !claims.is_empty())
            .map(Arc::from);
        ReceivedItem {
            item: Arc::new(Item {
                id,
                payload: Some(self.payload()),
                claims,
            }),
            fault: None,
        }
    }

    pub fn payload(&mut self) -> Payload {
        let max = if self.rng.u8(..5) == 0 { 3000 } else { 10 };
        Payload {
            kind: Some(Kind::Data(vec![0; self.rng.usize(..max)])),
        }
    }

    fn read(&mut self, position: usize) -> bool {
        let pause = if self.fault_occurs(15) {
            self.random_delay(3000)
        } else {
            Duration::ZERO
        };
        let with_progress = self.fault_occurs(5);
        let job = &mut self.jobs[position];
        let Some(waker) = (job.reads_from <= self.now)
            .then(|| job.results.take())
            .flatten()
        else {
            return false;
        };
        let scheduler = &mut self.servers[job.server].scheduler;
        let Poll::Ready(batch) = scheduler.poll_results(job.id, with_progress, &waker) else {
            return true;
        };
        job.results.wake_by_ref();
        job.reads_from = self.now + pause;
        for result in batch.results {
            let index = result.index() as usize;
            assert!(
                !std::mem::replace(&mut job.answered[index], true),
                "an item got two results"
            );
            assert!(
                !job.spec.ordered || job.answered[..index].iter().all(|&answered| answered),
                "out of order"
            );
            self.succeeded_items += usize::from(matches!(result.outcome, Some(Outcome::Value(_))));
            let spec = &job.spec;
            assert!(
                result.attempts
                    <= spec.retry.attempts + spec.max_worker_losses + spec.max_throttles
            );
            let may_not_have_run = matches!(&result.outcome, Some(Outcome::Error(error)) if matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Aborted));
            assert!(result.attempts > 0 || may_not_have_run);
        }
        if let Some(end_status) = batch.end_status {
            assert!(
                job.answered.iter().all(|&answered| answered),
                "an item got no result"
            );
            assert!(end_status.is_err() || job.unsent == 0);
            if let Some(limit) = &job.spec.rate_limit {
                assert_kept(&job.starts, limit, Duration::ZERO);
            }
            scheduler.close_job(self.jobs.swap_remove(position).id);
        }
        true
    }
}
