//! The `--demo` worker. It registers and is scheduled like any other.

use std::sync::Arc;

use hashbrown::HashMap;
use tokio::task::{AbortHandle, JoinSet};

use crate::{
    bucket::parse_duration,
    dispatch::{Answer, Assignment, Failure, Outcome, Registration},
    engine::{Engine, WorkerHandle, new_id},
    fault::Fault,
    proto::{Task, payload::Kind},
};

const SLOTS: usize = 256;

pub fn register(engine: &Arc<Engine>) -> Result<WorkerHandle, Fault> {
    engine.register(Registration {
        id: new_id("worker"),
        name: "demo".into(),
        handlers: vec!["echo".into(), "sleep".into()],
        pairing: None,
        slots: SLOTS,
        heartbeat_timeout: None,
    })
}

/// Runs until the server stops.
pub async fn work(mut worker: WorkerHandle) {
    let input = worker.input();
    let mut sleeps = JoinSet::new();
    let mut sleeping = HashMap::<u64, AbortHandle>::new();
    loop {
        let mut answers = Vec::new();
        tokio::select! {
            commands = worker.next_commands() => {
                if commands.end_status.is_some() {
                    return;
                }
                for task in commands.tasks.into_iter().map(Assignment::into_task) {
                    if task.handler == "echo" {
                        answers.push(echo(task));
                    } else {
                        sleeping.insert(task.task_id, sleeps.spawn(sleep(task)));
                    }
                }
                for task_id in commands.cancels {
                    sleeping.remove(&task_id).inspect(|sleep| sleep.abort());
                    answers.push(fail(task_id, "Cancelled", ""));
                }
            }
            Some(finished) = sleeps.join_next() => {
                answers.extend(finished.ok().filter(|answer: &Answer| sleeping.remove(&answer.task_id).is_some()));
            }
        }
        input.report(answers, false);
        // An endless echo job always has tasks ready. Without a yield, it would starve the
        // timers that run on this thread.
        tokio::task::yield_now().await;
    }
}

fn echo(task: Task) -> Answer {
    let outcome = Outcome::Value(task.payload.unwrap_or_default());
    Answer {
        task_id: task.task_id,
        outcome,
        adjustments: Vec::new(),
    }
}

async fn sleep(task: Task) -> Answer {
    if let Some(Kind::Text(text)) = task
        .payload
        .as_ref()
        .and_then(|payload| payload.kind.as_ref())
        && let Ok(duration) = parse_duration(text)
    {
        tokio::time::sleep(duration).await;
        return echo(task);
    }
    fail(
        task.task_id,
        "NotADuration",
        "sleep takes seconds as text, such as \"0.5\"",
    )
}

fn fail(task_id: u64, error_type: &str, message: &str) -> Answer {
    let failure = Failure {
        error_type: error_type.into(),
        message: message.into(),
        ..Failure::default()
    };
    Answer {
        task_id,
        outcome: Outcome::Failure(Box::new(failure)),
        adjustments: Vec::new(),
    }
}
