//! A reader's position, and its text. Callers store cursors, so the text starts with a version.

use crate::{fault::Fault, server::stored_jobs::job::Job};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Cursor {
    /// The number of the next block of results.
    Unordered { block: u64 },
    /// The index of the next item. It is valid only until the next `retry_failed`.
    Ordered { index: u64, retry_round: u64 },
}

impl Cursor {
    /// An empty text means the start.
    pub fn parse(text: &str, is_ordered: bool, job: &Job) -> Result<Self, Fault> {
        let invalid = |problem| {
            Fault::invalid(format!(
                "cursor {problem}: send the one from the last response, or none to read from the start"
            ))
        };
        let mut fields = text.split('-');
        let kind = fields.next().unwrap_or_default();
        // One field too many is enough to refuse the text.
        let numbers: Result<Vec<u64>, _> = fields.take(4).map(str::parse).collect();
        let (number, cursor) = match (kind, numbers.as_deref()) {
            ("", Ok([])) => (job.key.number, Self::start(is_ordered, job)),
            ("u1", Ok(&[number, block])) => (number, Self::Unordered { block }),
            ("o1", Ok(&[number, retry_round, index])) => {
                (number, Self::Ordered { index, retry_round })
            }
            _ => return Err(invalid("is malformed")),
        };
        if number != job.key.number {
            return Err(invalid(
                "is from another job, or from a deleted one with this id",
            ));
        }
        if is_ordered != matches!(cursor, Self::Ordered { .. }) {
            return Err(invalid("is from a read with another value of `ordered`"));
        }
        cursor.check(job).map(|()| cursor)
    }

    /// Fails if reading from here would miss results.
    pub fn check(self, job: &Job) -> Result<(), Fault> {
        let problem = match self {
            Self::Ordered { retry_round, .. } if retry_round != job.control.retry_rounds => {
                "is from before the job's failed items were retried"
            }
            Self::Ordered { index, .. } if index <= job.input.received => return Ok(()),
            Self::Unordered { block } if block <= job.progress.result_blocks => return Ok(()),
            _ => "is beyond the job's results, as when the store has lost its latest writes",
        };
        let message = format!("cursor {problem}: read from the start");
        Err(Fault::invalid(message))
    }

    pub fn text(self, job: &Job) -> String {
        let number = job.key.number;
        match self {
            Self::Unordered { block } => format!("u1-{number}-{block}"),
            Self::Ordered { index, retry_round } => format!("o1-{number}-{retry_round}-{index}"),
        }
    }

    fn start(is_ordered: bool, job: &Job) -> Self {
        match is_ordered {
            false => Self::Unordered { block: 0 },
            true => Self::Ordered {
                index: 0,
                retry_round: job.control.retry_rounds,
            },
        }
    }
}
