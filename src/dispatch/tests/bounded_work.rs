//! Simulates the inputs that make the scheduler busiest, at two sizes. The work that one holder of the
//! scheduler's lock does must hardly grow with the size. Work is counted in visits, and never timed.

mod slots;

use std::{
    sync::Arc,
    task::{Poll, Waker},
};

use crate::{
    bucket::{Limit, Time},
    dispatch::{
        Answer, Assignment, Bounds, Item, JobId, JobSpec, Outcome, ReceivedItem, Registration,
        Scheduler, WorkerId,
    },
    fault::{Fault, Reason},
    limiter::{
        Claim, ConfiguredLimit, LimitMode, Policy, Readings, Rule,
        waiting::{QueueTable, WaitQueues},
    },
    store::{Change, Holder, Key, MemoryStore},
    work_counter,
};

const SIZES: [usize; 2] = [250, 2000];
const CAPACITY: u64 = 100_000;

struct World {
    scheduler: Scheduler,
    store: MemoryStore,
    /// The most work that any one action or run has done.
    most_work: u64,
    total_work: u64,
    now: Time,
}

impl World {
    fn new() -> Self {
        let table = QueueTable::new(Arc::default(), Arc::default(), Arc::default());
        let bounds = Bounds {
            jobs: usize::MAX,
            workers: usize::MAX,
            job_bytes: usize::MAX,
            total_bytes: usize::MAX,
        };
        let mut scheduler = Scheduler::new(WaitQueues::new(table, usize::MAX, false), bounds, 0);
        scheduler.set_max_steps(8);
        Self {
            scheduler,
            store: MemoryStore::new(usize::MAX, |_| false),
            most_work: 0,
            total_work: 0,
            now: Time::ZERO,
        }
    }

    /// Applies an action, and runs the scheduler until it has caught up.
    fn act<T>(&mut self, action: impl FnOnce(&mut Scheduler) -> T) -> T {
        let (result, work) = work_counter::measure(|| action(&mut self.scheduler));
        self.record(work);
        loop {
            let ((), work) = work_counter::measure(|| {
                self.scheduler.run_until_idle(self.now, |request, queues| {
                    let outcome = self.store.apply(request.ops(), self.now);
                    queues.complete(request, outcome, self.now);
                });
            });
            self.record(work);
            if !self.scheduler.is_behind() {
                return result;
            }
        }
    }

    fn record(&mut self, work: u64) {
        self.most_work = self.most_work.max(work);
        self.total_work += work;
    }

    fn adjust(&mut self, key: &str, tokens: i64, capacity: u64) {
        let (key, limit) = (Key::new(key.into()), slow(capacity));
        let op = Rule::Inline(limit.into())
            .op(&key, None, Change::Adjust(tokens), true)
            .unwrap();
        self.store.apply(&[op], Time::ZERO).unwrap();
        self.act(|it| {
            it.queues()
                .table()
                .invalidate(&key, Some(&limit.into()), true)
        });
    }

    fn enqueue(&mut self, claims: &[Claim], priority: i32) {
        self.enqueue_as(Holder::None, claims, priority);
    }

    fn enqueue_as(&mut self, holder: Holder, claims: &[Claim], priority: i32) {
        let now = self.now;
        let add = |it: &mut Scheduler| {
            (it.queues()).add_call(claims, &Readings::new(), (priority, holder), None, now)
        };
        self.act(add).unwrap();
    }

    /// Returns how many calls have ended since last time, all of which must have this error or none.
    fn finished(&mut self, reason: Option<Reason>) -> usize {
        let finished = self.scheduler.take_finished_calls();
        for (_, outcome) in &finished {
            assert_eq!(outcome.as_ref().err().map(|fault| fault.reason), reason);
        }
        finished.len()
    }

    fn job(&mut self, handler: &str, items: usize, claims: impl Fn(usize) -> Vec<Claim>) -> JobId {
        let spec = JobSpec {
            ordered: true,
            ..JobSpec::for_tests(handler)
        };
        let id = self.act(|it| it.open_job(spec.into())).unwrap();
        let item = |index| ReceivedItem {
            item: Arc::new(Item {
                id: String::new(),
                payload: None,
                claims: Some(claims(index))
                    .filter(|it| !it.is_empty())
                    .map(Arc::from),
            }),
            fault: None,
        };
        self.act(|it| it.push_items(id, (0..items).map(item).collect()));
        id
    }

    fn worker(&mut self, handler: &str, slots: usize) -> WorkerId {
        let registration = Registration {
            handlers: vec![handler.into()],
            slots,
            ..Registration::default()
        };
        self.act(|it| it.add_worker(registration.into())).unwrap()
    }

    fn tasks(&mut self, worker: WorkerId) -> Vec<Assignment> {
        match self.act(|it| it.poll_commands(worker, Waker::noop())) {
            Poll::Ready(commands) => commands.tasks,
            Poll::Pending => Vec::new(),
        }
    }

    fn results(&mut self, job: JobId) -> usize {
        let mut results = 0;
        while let Poll::Ready(batch) = self.act(|it| it.poll_results(job, false, Waker::noop())) {
            results += batch.results.len();
            if batch.end_status.is_some() {
                break;
            }
        }
        results
    }
}

fn slow(capacity: u64) -> Limit {
    Limit::per_second(0.001, capacity)
}

fn claim(key: impl ToString, tokens: u64, headroom: usize) -> Claim {
    Claim {
        key: Key::new(key.to_string()),
        tokens,
        headroom: headroom as u64,
        limit: Some(slow(CAPACITY).into()),
    }
}

#[track_caller]
fn assert_bounded(scenario: impl Fn(&mut World, usize)) {
    let [small, large] = SIZES.map(|size| {
        let mut world = World::new();
        scenario(&mut world, size);
        world.most_work
    });
    assert!(small > 0 && large < 2 * small, "{small} grew to {large}");
}

#[test]
fn waiters_with_different_headrooms_are_served_in_order() {
    assert_bounded(|world, size| {
        world.adjust("k", -(CAPACITY as i64), CAPACITY);
        for headroom in (0..size).rev() {
            world.enqueue(&[claim("k", 1, headroom)], 0);
        }
        // These tokens serve half of the waiters only if the earliest that can be served goes first.
        world.adjust("k", size as i64 / 2, CAPACITY);
        assert_eq!(world.finished(None), size / 2);
    });
}

#[test]
fn waiters_with_different_priorities_and_second_buckets() {
    assert_bounded(|world, size| {
        world.adjust("k", -(CAPACITY as i64), CAPACITY);
        for number in 0..size {
            world.enqueue(&[claim("k", 1, 0), claim(number, 1, 0)], number as i32);
        }
        world.adjust("k", size as i64, CAPACITY);
        assert_eq!(world.finished(None), size);
    });
}

#[test]
fn a_lower_capacity_fails_waiters_in_other_queues() {
    assert_bounded(|world, size| {
        world.adjust("empty", -(CAPACITY as i64), CAPACITY);
        for number in 0..size as u64 {
            world.enqueue(&[claim("empty", 1, 0), claim("k", 1 + number % 2, 0)], 0);
        }
        world.adjust("k", -1, 1);
        assert_eq!(world.finished(Some(Reason::ExceedsCapacity)), size / 2);
        world.act(Scheduler::begin_shutdown);
        assert_eq!(world.finished(Some(Reason::ShuttingDown)), size / 2);
    });
}

#[test]
fn a_reload_reaches_waiters_on_many_keys() {
    assert_bounded(|world, size| {
        for key in 0..size {
            world.adjust(&key.to_string(), -(CAPACITY as i64), CAPACITY);
            world.enqueue(&[claim(key, 1, 0)], 0);
        }
        world.act(|it| it.queues().table().invalidate_all());
        let (pattern, mode) = ("*".into(), LimitMode::Deny);
        let policy = Policy::new(
            true,
            vec![ConfiguredLimit {
                pattern,
                mode,
                options: Default::default(),
            }],
        );
        world.act(|it| it.queues().table().set_policy(policy.into()));
        assert_eq!(world.finished(Some(Reason::KeyDenied)), size);
    });
}

#[test]
fn a_large_job_is_admitted_revoked_aborted_and_closed() {
    assert_bounded(|world, size| {
        let worker = world.worker("h", size / 2);
        let jobs = [(); 3].map(|()| world.job("h", size, |index| vec![claim(index, 1, 0)]));
        let deny = Box::new(|_: &[Claim]| Err(Fault::invalid("revoked")));
        world.act(|it| it.revoke_items(jobs[0], deny));
        world.act(|it| it.abort_job(jobs[1], Fault::invalid("aborted")));
        assert_eq!([world.results(jobs[0]), world.results(jobs[1])], [size; 2]);
        for job in jobs {
            world.act(|it| it.close_job(job));
        }
        world.act(|it| it.workers().remove(worker));
        assert!(world.scheduler.is_empty());
    });
}

#[test]
fn a_worker_with_many_tasks_is_lost_and_another_answers_them_backwards() {
    assert_bounded(|world, size| {
        let (job, first) = (
            world.job("h", size, |_| Vec::new()),
            world.worker("h", size),
        );
        assert_eq!(world.tasks(first).len(), size);
        assert_eq!(world.act(|it| it.workers().remove(first)), size);
        let second = world.worker("h", size);
        for task in world.tasks(second).into_iter().rev() {
            let answer = Answer {
                task_id: task.task_id(),
                outcome: Outcome::Value(Default::default()),
                adjustments: Vec::new(),
            };
            world.act(|it| it.workers().answer(second, answer));
        }
        assert_eq!(world.results(job), size);
    });
}

#[test]
fn a_worker_comes_and_goes_under_many_jobs() {
    assert_bounded(|world, size| {
        (0..size).for_each(|_| _ = world.job("h", 1, |_| Vec::new()));
        let worker = world.worker("h", size);
        assert_eq!(world.tasks(worker).len(), size);
        world.act(|it| it.workers().remove(worker));
        world.act(|it| it.set_peers_reachable(false));
    });
}

#[test]
fn many_handlers_have_work_at_once() {
    assert_bounded(|world, size| {
        world.adjust("k", -(CAPACITY as i64), CAPACITY);
        let start = |handler: usize| {
            world.job(&handler.to_string(), 1, |_| vec![claim("k", 1, 0)]);
            world.worker(&handler.to_string(), 1)
        };
        let workers: Vec<_> = (0..size).map(start).collect();
        world.adjust("k", size as i64, CAPACITY);
        assert!(workers.iter().all(|&it| world.tasks(it).len() == 1));
    });
}

#[test]
fn a_live_request_is_not_queued_behind_a_read_of_every_bucket() {
    let mut world = World::new();
    for key in 0..1000 {
        world.adjust(&key.to_string(), -(CAPACITY as i64), CAPACITY);
        world.enqueue(&[claim(key, 1, 0)], 0);
    }
    world.scheduler.set_max_steps(usize::MAX);
    world.scheduler.queues().table().invalidate_all();
    let (mut in_flight, mut reads) = (Vec::new(), 0);
    loop {
        (world.scheduler).run_until_idle(Time::ZERO, |request, _| in_flight.push(request));
        assert!(in_flight.len() <= 64, "{} reads at once", in_flight.len());
        let Some(request) = in_flight.pop() else {
            break;
        };
        let outcome = world.store.apply(request.ops(), Time::ZERO);
        (world.scheduler.queues()).complete(request, outcome, Time::ZERO);
        reads += 1;
    }
    assert_eq!(reads, 1000);
}
