//! Encodes a worker's answer, to send it from the server that validated it to the one that has the job.

use super::wire;
use crate::{
    dispatch::answer::{Answer, Failure, Outcome},
    fault::Fault,
    limit::UpstreamReport,
    limiter::{Adjustment, Patterns},
    proto::{self, task_result},
    store::Key,
    wire::duration,
};

impl From<Answer> for wire::Answer {
    fn from(answer: Answer) -> Self {
        let mut scope = None;
        let (outcome, invalid) = match answer.outcome {
            Outcome::Value(value) => (Some(task_result::Outcome::Value(value)), None),
            Outcome::Invalid(fault) => (None, Some(fault.message)),
            Outcome::Failure(failure) => {
                scope = failure
                    .retry_after
                    .and(failure.scope)
                    .map(|scope| wire::Scope {
                        patterns: scope.sources().into(),
                    });
                let error = proto::TaskError {
                    r#type: failure.error_type,
                    message: failure.message,
                    permanent: failure.permanent,
                    retry_after: failure.retry_after.map(duration::encode),
                    pause_keys: failure.pause_keys,
                };
                (Some(task_result::Outcome::Error(error)), None)
            }
        };
        let adjustment = |one: Adjustment| proto::Adjustment {
            key: one.key.into_string(),
            tokens: one.tokens,
            at_most: one.report.map(|report| report.at_most),
            resets_after: (one.report.and_then(|it| it.resets_after)).map(duration::encode),
            ..Default::default()
        };
        let result = Some(proto::TaskResult {
            task_id: answer.task_id,
            outcome,
            adjustments: answer.adjustments.into_iter().map(adjustment).collect(),
        });
        Self {
            result,
            invalid,
            scope,
        }
    }
}

impl From<wire::Answer> for Answer {
    fn from(answer: wire::Answer) -> Self {
        let result = answer.result.unwrap_or_default();
        let outcome = match result.outcome {
            Some(task_result::Outcome::Value(value)) => Outcome::Value(value),
            Some(task_result::Outcome::Error(error)) => Outcome::Failure(Box::new(Failure {
                error_type: error.r#type,
                message: error.message,
                permanent: error.permanent,
                retry_after: error.retry_after.and_then(duration::decode),
                pause_keys: error.pause_keys,
                scope: answer
                    .scope
                    .map(|scope| Patterns::new(scope.patterns.iter().map(String::as_str)).into()),
            })),
            None => Outcome::Invalid(Box::new(Fault::invalid(answer.invalid.unwrap_or_default()))),
        };
        let adjustment = |one: proto::Adjustment| Adjustment {
            key: Key::new(one.key),
            tokens: one.tokens,
            limit: None,
            report: one.at_most.map(|at_most| UpstreamReport {
                at_most,
                resets_after: one.resets_after.and_then(duration::decode),
            }),
        };
        Self {
            task_id: result.task_id,
            outcome,
            adjustments: result.adjustments.into_iter().map(adjustment).collect(),
        }
    }
}
