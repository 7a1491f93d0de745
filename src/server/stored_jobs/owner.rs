//! Who may use a stored job, and what the job itself may do (S6 in docs/rules.md).

use crate::{
    dispatch::{ClaimsCheck, JobSpec},
    fault::{Fault, Quoted, Reason},
    limiter::Claim,
    server::access::{Access, Permissions},
};

/// Fails unless the caller is the job's owner or an admin.
pub fn require_access(caller: &Permissions<'_>, id: &str, owner: &str) -> Result<(), Fault> {
    if caller.is_admin() || caller.client_name() == owner {
        return Ok(());
    }
    let message = format!(
        "the stored job {} belongs to another client: use that client's token, or another id",
        Quoted(id)
    );
    Err(Fault::new(Reason::NotPermitted, message))
}

/// Fails unless a client may run a job with this spec.
pub fn require_scopes(client: &Permissions<'_>, spec: &JobSpec) -> Result<(), Fault> {
    client.require_submit(&spec.handler)?;
    client.require_claims(&spec.claims)
}

/// The clients that have the name of a job's owner, and may run the job. There is at least one, and
/// there can be several while a token is being replaced.
pub struct Owner<'a>(Vec<Permissions<'a>>);

impl<'a> Owner<'a> {
    pub fn authorize(access: &'a Access, name: &str, spec: &JobSpec) -> Result<Self, Fault> {
        let mut clients = access.clients_named(name);
        let message = match name {
            "" => {
                "the job has no owner, as it was submitted before the server had clients: \
                   read its results as an admin, and submit the other items under a new id"
            }
            _ => {
                "the job's owner is no longer among the server's clients: \
                  add it to the configuration again, or submit the other items under a new id"
            }
        };
        let mut refusal = Fault::new(Reason::BadToken, message);
        clients.retain(|client| {
            let permitted = require_scopes(client, spec);
            permitted.map_err(|fault| refusal = fault).is_ok()
        });
        (!clients.is_empty())
            .then_some(Self(clients))
            .ok_or(refusal)
    }

    pub fn require_claims(&self, claims: &[Claim]) -> Result<(), Fault> {
        any_ok(self.0.iter().map(|client| client.require_claims(claims)))
    }

    /// Returns [`Self::require_claims`] as a function that can be kept, unless all keys are permitted.
    pub fn claims_check(&self) -> Option<ClaimsCheck> {
        let checks = self.0.iter().map(Permissions::claims_check);
        let checks: Vec<_> = checks.collect::<Option<_>>()?;
        Some(Box::new(move |claims| {
            any_ok(checks.iter().map(|check| check(claims)))
        }))
    }
}

fn any_ok(outcomes: impl Iterator<Item = Result<(), Fault>>) -> Result<(), Fault> {
    outcomes.reduce(Result::or).unwrap_or(Ok(()))
}
