//! Validated descriptions of jobs, items and workers.

use std::{sync::Arc, time::Duration};

use super::{
    Retry,
    pairing::{PRIVATE_HANDLER, Pairing},
};
use crate::{
    fault::Fault,
    limit::Limits,
    limiter::Claim,
    proto::{Payload, payload::Kind},
};

#[derive(Debug)]
pub struct JobSpec {
    /// The id that callers, workers and logs see.
    pub id: String,
    pub name: String,
    pub handler: String,
    /// Stored jobs have a bound of their own, and are cancelled through their store.
    pub is_stored: bool,
    /// This is set for a private job.
    pub pairing: Option<Pairing>,
    pub concurrency: Option<usize>,
    pub rate_limit: Option<Limits>,
    /// There is at most one claim for each key.
    pub claims: Vec<Claim>,
    pub retry: Retry,
    pub task_timeout: Option<Duration>,
    pub timeout: Option<Duration>,
    pub ordered: bool,
    pub window: usize,
    pub max_errors: Option<u64>,
    pub priority: i32,
    pub worker_wait: Duration,
    pub max_worker_losses: u32,
    pub max_throttles: u32,
}

#[derive(Debug, Default)]
pub struct Item {
    pub id: String,
    pub payload: Option<Payload>,
    /// There is at most one claim for each key, and the list is never empty. It has its own `Arc`
    /// because a late answer needs the claims after the payload has been freed.
    pub claims: Option<Arc<[Claim]>>,
}

/// An item from the caller. An invalid one is kept with its fault, so that it gets an index and a
/// result like any other, without failing the job.
#[derive(Debug)]
pub struct ReceivedItem {
    pub item: Arc<Item>,
    pub fault: Option<Box<Fault>>,
}

#[derive(Debug, Default)]
pub struct Registration {
    pub id: String,
    pub name: String,
    /// The names are distinct.
    pub handlers: Vec<String>,
    /// This is set for a private worker.
    pub pairing: Option<Pairing>,
    pub slots: usize,
    pub heartbeat_timeout: Option<Duration>,
}

impl JobSpec {
    /// Returns the handler as logs and operators may see it.
    pub fn shown_handler(&self) -> &str {
        self.pairing.map_or(&self.handler, |_| PRIVATE_HANDLER)
    }
}

impl Registration {
    /// Returns the handlers as logs and operators may see them.
    pub fn shown_handlers(&self) -> Vec<String> {
        match self.pairing {
            Some(_) => vec![PRIVATE_HANDLER.into()],
            None => self.handlers.clone(),
        }
    }
}

#[cfg(test)]
impl JobSpec {
    /// Returns a job with no limits or timeouts.
    pub fn for_tests(handler: &str) -> Self {
        Self {
            id: format!("job-{}", fastrand::u64(..)),
            name: String::new(),
            handler: handler.into(),
            is_stored: false,
            pairing: None,
            concurrency: None,
            rate_limit: None,
            claims: Vec::new(),
            retry: Retry::default(),
            task_timeout: None,
            timeout: None,
            ordered: false,
            window: 4096,
            max_errors: None,
            priority: 0,
            worker_wait: Duration::MAX,
            max_worker_losses: 3,
            max_throttles: 0,
        }
    }
}

impl Item {
    pub fn claims(&self) -> &[Claim] {
        self.claims.as_deref().unwrap_or_default()
    }

    /// Estimates the item's memory. It includes the struct, so that empty items use up the budget too.
    pub(super) fn bytes(&self) -> usize {
        let claims = self
            .claims()
            .iter()
            .map(|claim| size_of::<Claim>() + claim.key.as_str().len());
        size_of::<Self>()
            + self.id.len()
            + self.payload.as_ref().map_or(0, Payload::len)
            + claims.sum::<usize>()
    }
}

impl Payload {
    pub(crate) fn len(&self) -> usize {
        match &self.kind {
            Some(Kind::Text(text)) => text.len(),
            Some(Kind::Data(data)) => data.len(),
            None => 0,
        }
    }
}
