//! The Work stream, which carries tasks out to a worker and its answers back.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use super::{
    requests::{Credentials, Requests},
    stream::{HEARTBEAT_INTERVAL, Outgoing, StreamHandler},
};
use crate::{
    dispatch::{Assignment, Registration, WorkerCommands},
    engine::{Engine, WorkerHandle, WorkerInput},
    fault::{Fault, Reason},
    proto::{WorkRequest, WorkResponse},
    server::{access::Permissions, client_usage::Resource, endpoints::intake::Kind, validate},
};

pub struct WorkerStream {
    handle: WorkerHandle,
    has_sent_id: bool,
}

impl StreamHandler for WorkerStream {
    type Request = WorkRequest;
    type Response = WorkResponse;

    const RESOURCE: Resource = Resource::Worker;
    const FIRST_MESSAGE: Kind = Kind::Call;

    fn open(
        engine: &Arc<Engine>,
        first: Option<WorkRequest>,
        remaining: Requests<WorkRequest>,
        credentials: Credentials,
    ) -> Result<(Self, impl Future<Output = ()> + Send + 'static), Fault> {
        let WorkRequest {
            registration: Some(registration),
            drain,
            ..
        } = first.unwrap_or_default()
        else {
            return Err(Fault::invalid(
                "registration is unset: the first message must have it, with handlers",
            ));
        };
        let registration =
            validate::registration(registration).map_err(|fault| fault.within("registration"))?;
        let permissions = credentials.authenticate()?;
        authorize(&permissions, &registration)?;
        let handle = engine.register(registration)?;
        let input = handle.input();
        input.report(Vec::new(), drain);
        let reader = async move {
            let registration = input.registration();
            input.disconnect(tokio::select! {
                biased;
                fault = credentials.wait_for_denial(|permissions| authorize(permissions, registration)) => Err(fault),
                end_status = read_answers(&input, remaining, &credentials) => end_status,
            });
        };
        Ok((
            Self {
                handle,
                has_sent_id: false,
            },
            reader,
        ))
    }

    async fn next(&mut self) -> Outgoing<WorkResponse> {
        if !std::mem::replace(&mut self.has_sent_id, true) {
            let worker_id = self.handle.input().registration().id.clone();
            return (
                WorkResponse {
                    worker_id,
                    ..WorkResponse::default()
                },
                None,
            );
        }
        let WorkerCommands {
            tasks,
            cancels,
            closing,
            end_status,
        } = timeout(HEARTBEAT_INTERVAL, self.handle.next_commands())
            .await
            .unwrap_or_default();
        let tasks = tasks.into_iter().map(Assignment::into_task).collect();
        (
            WorkResponse {
                worker_id: String::new(),
                tasks,
                cancel_task_ids: cancels,
                closing,
            },
            end_status,
        )
    }
}

/// A private worker gets only its own jobs' tasks, so it needs no `work` scope.
fn authorize(permissions: &Permissions<'_>, registration: &Registration) -> Result<(), Fault> {
    match registration.pairing {
        Some(_) => Ok(()),
        None => permissions.require_work(&registration.handlers),
    }
}

async fn read_answers(
    input: &WorkerInput,
    mut requests: Requests<WorkRequest>,
    credentials: &Credentials,
) -> Result<(), Fault> {
    loop {
        let read = requests.read(Kind::Results);
        let request = match input.registration().heartbeat_timeout {
            Some(heartbeat_timeout) => timeout(heartbeat_timeout, read)
                .await
                .map_err(|_| heartbeat_missed(heartbeat_timeout))?,
            None => read.await,
        };
        let Some(WorkRequest {
            registration,
            results,
            drain,
        }) = request?
        else {
            return Ok(());
        };
        let permissions = credentials.authenticate()?;
        let answers = results.into_iter().map(|result| {
            validate::answer(result, &permissions, |fault| input.log_ignored(&fault))
        });
        input.report(answers.collect(), drain || registration.is_some());
        if registration.is_some() {
            return Err(Fault::invalid(
                "registration is set in a later message: open a new stream to register again",
            ));
        }
    }
}

fn heartbeat_missed(heartbeat_timeout: Duration) -> Fault {
    let message = format!(
        "the worker sent nothing for its heartbeat_timeout of {}: register again, with a longer timeout or more frequent heartbeats (empty messages)",
        humantime::format_duration(heartbeat_timeout)
    );
    Fault::new(Reason::HeartbeatMissed, message)
}
