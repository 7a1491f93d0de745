//! Measures one grant and one item as the numbers of waiters, jobs, workers and keys grow.

use std::{
    sync::Arc,
    task::{Poll, Waker},
};

use divan::{Bencher, counter::ItemsCount};

use crate::{
    bucket::{Limit, Time},
    dispatch::{Answer, Bounds, Item, JobSpec, Outcome, ReceivedItem, Registration, Scheduler},
    limiter::{
        Claim, Readings,
        waiting::{QueueTable, WaitQueues},
    },
    store::{Holder, Key, MemoryStore},
};

struct World {
    scheduler: Scheduler,
    store: MemoryStore,
    now: Time,
}

impl World {
    fn new() -> Self {
        let table = QueueTable::new(Arc::default(), Arc::default(), Arc::default());
        let queues = WaitQueues::new(table, usize::MAX, false);
        let bounds = Bounds {
            jobs: usize::MAX,
            workers: usize::MAX,
            job_bytes: usize::MAX,
            total_bytes: usize::MAX,
        };
        Self {
            scheduler: Scheduler::new(queues, bounds, 0),
            store: MemoryStore::new(usize::MAX, |_| false),
            now: Time::ZERO,
        }
    }

    fn run_until_idle(&mut self) {
        loop {
            self.scheduler.run_until_idle(self.now, |request, queues| {
                let outcome = self.store.apply(request.ops(), self.now);
                queues.complete(request, outcome, self.now);
            });
            if !self.scheduler.is_behind() {
                break;
            }
        }
        self.scheduler.take_wakers();
    }

    fn enqueue(&mut self, claim: &Claim) {
        let (queues, claims) = (self.scheduler.queues(), std::slice::from_ref(claim));
        (queues.add_call(claims, &Readings::new(), (0, Holder::None), None, self.now)).unwrap();
        self.run_until_idle();
    }
}

fn claim(key: usize, capacity: u64) -> Claim {
    Claim {
        key: Key::new(format!("{key:016}")),
        tokens: 1,
        headroom: 0,
        limit: Some(Limit::per_second(1000.0, capacity).into()),
    }
}

#[divan::bench(args = [1_000, 100_000])]
fn grant_among_waiters(bencher: Bencher, waiters: usize) {
    let (mut world, claim) = (World::new(), claim(0, 1));
    (0..=waiters).for_each(|_| world.enqueue(&claim));
    world.scheduler.take_finished_calls();
    bencher.bench_local(|| {
        world.now = world.scheduler.next_timer();
        world.enqueue(&claim);
        assert_eq!(world.scheduler.take_finished_calls().len(), 1);
    });
}

#[divan::bench(args = [1, 10, 1_000])]
fn item_among_jobs(bencher: Bencher, jobs: usize) {
    run_items(bencher, jobs, 1, None);
}

#[divan::bench(args = [10, 1_000])]
fn item_among_workers(bencher: Bencher, workers: usize) {
    run_items(bencher, 1, workers, None);
}

#[divan::bench(args = [1_000, 100_000])]
fn item_among_keys(bencher: Bencher, keys: usize) {
    run_items(bencher, 1, 1, Some(keys));
}

fn run_items(bencher: Bencher, jobs: usize, workers: usize, keys: Option<usize>) {
    const ITEMS: usize = 4000;
    let mut world = World::new();
    let registration = Arc::new(Registration {
        handlers: vec![String::new()],
        slots: 1000 / workers,
        ..Registration::default()
    });
    let register = |_| world.scheduler.add_worker(registration.clone()).unwrap();
    let workers: Vec<_> = (0..workers).map(register).collect();
    let open = |_| {
        world
            .scheduler
            .open_job(Arc::new(JobSpec::for_tests("")))
            .unwrap()
    };
    let jobs: Vec<_> = (0..jobs).map(open).collect();
    let input = |_| ReceivedItem {
        item: Arc::new(Item {
            id: String::new(),
            payload: None,
            claims: keys.map(|keys| [claim(fastrand::usize(..keys), 1_000_000)].into()),
        }),
        fault: None,
    };
    bencher.counter(ItemsCount::new(ITEMS)).bench_local(|| {
        for &job in &jobs {
            (world.scheduler).push_items(job, (0..ITEMS / jobs.len()).map(input).collect());
            world.run_until_idle();
        }
        let mut answered = 0;
        for &worker in workers.iter().cycle() {
            if let Poll::Ready(commands) = world.scheduler.poll_commands(worker, Waker::noop()) {
                answered += commands.tasks.len();
                for task in commands.tasks {
                    let answer = Answer {
                        task_id: task.task_id(),
                        outcome: Outcome::Value(Default::default()),
                        adjustments: Vec::new(),
                    };
                    world.scheduler.workers().answer(worker, answer);
                }
                world.run_until_idle();
            }
            if answered == ITEMS {
                break;
            }
        }
        for &job in &jobs {
            while (world.scheduler.poll_results(job, false, Waker::noop())).is_ready() {}
        }
    });
}
