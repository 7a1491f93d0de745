//! Authenticates callers by their tokens, and checks what they are permitted to use.
//!
//! With no clients configured, authenticating a call costs one atomic load.

use std::sync::{
    Arc, LazyLock,
    atomic::{AtomicU64, Ordering},
};

use arc_swap::ArcSwap;
use hashbrown::HashMap;
use http::{HeaderMap, header::AUTHORIZATION};
use tokio::sync::{Notify, futures::Notified};

use super::client_usage::{ClientUsage, Resource, UsagePermit};
use crate::{
    config::{Client, Scope, TokenDigest},
    dispatch::ClaimsCheck,
    fault::{Fault, Quoted, Reason},
    limiter::Claim,
    store::LeaseOwner,
};

#[derive(Default)]
pub struct Access {
    /// This counts the changes to the clients. Tokens are needed once it is above zero, so a reload
    /// cannot turn authentication off.
    version: AtomicU64,
    clients: ArcSwap<HashMap<TokenDigest, Arc<Client>>>,
    changed: Notify,
    usage: Arc<ClientUsage>,
}

/// What one caller may do, as of the time when it was authenticated.
pub struct Permissions<'a> {
    access: &'a Access,
    headers: &'a HeaderMap,
    /// This is `None` on a server with no clients, where everything is permitted.
    client: Option<Arc<Client>>,
    version: u64,
}

/// Who a caller was found to be, which saves checking its token again while the clients stay the same.
#[derive(Default)]
pub struct Identity {
    client: Option<Arc<Client>>,
    version: u64,
}

impl Access {
    pub fn needs_tokens(&self) -> bool {
        self.version() > 0
    }

    pub fn set_clients(&self, clients: Vec<Client>) {
        let clients = clients
            .into_iter()
            .map(|client| (client.token, Arc::new(client)));
        let clients: HashMap<_, _> = clients.collect();
        if clients != **self.clients.load() {
            self.clients.store(Arc::new(clients));
            self.version.fetch_add(1, Ordering::Release);
            self.changed.notify_waiters();
        }
    }

    pub fn authenticate<'a>(&'a self, headers: &'a HeaderMap) -> Result<Permissions<'a>, Fault> {
        self.confirm(&mut Identity::default(), headers)
    }

    /// Like [`Self::authenticate`], for the headers that `identity` is from. This resets `identity`.
    pub fn confirm<'a>(
        &'a self,
        identity: &mut Identity,
        headers: &'a HeaderMap,
    ) -> Result<Permissions<'a>, Fault> {
        let (identity, version) = (std::mem::take(identity), self.version());
        let client = match version == identity.version {
            true => identity.client,
            false => Some(self.identify(headers)?),
        };
        Ok(Permissions {
            access: self,
            headers,
            client,
            version,
        })
    }

    /// Returns the permissions of each client with this name, for work that has no caller. A server
    /// with no clients permits everything to any name.
    pub fn clients_named(&self, name: &str) -> Vec<Permissions<'_>> {
        static NO_HEADERS: LazyLock<HeaderMap> = LazyLock::new(HeaderMap::new);
        let permissions = |client| Permissions {
            access: self,
            headers: &NO_HEADERS,
            client,
            version: 0,
        };
        if !self.needs_tokens() {
            return vec![permissions(None)];
        }
        let clients = self.clients.load();
        let named = clients.values().filter(|client| client.name == name);
        named
            .map(|client| permissions(Some(client.clone())))
            .collect()
    }

    /// Returns a future that completes at the next change to the clients, even if it is polled later.
    pub fn changed(&self) -> Notified<'_> {
        self.changed.notified()
    }

    /// Authenticates the caller and runs `check`, now and after each change to the clients.
    /// Returns the fault as soon as either fails.
    pub async fn wait_for_denial(
        &self,
        headers: &HeaderMap,
        check: impl Fn(&Permissions<'_>) -> Result<(), Fault>,
    ) -> Fault {
        loop {
            let changed = self.changed();
            if let Err(fault) = self
                .authenticate(headers)
                .and_then(|permissions| check(&permissions))
            {
                return fault;
            }
            changed.await;
        }
    }

    fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    fn identify(&self, headers: &HeaderMap) -> Result<Arc<Client>, Fault> {
        let bad_token = |message| Fault::new(Reason::BadToken, message);
        let token = bearer_token(headers).ok_or_else(|| {
            bad_token("the call has no token: send the header \"authorization: Bearer TOKEN\"")
        })?;
        let clients = self.clients.load();
        let client = clients.get(&TokenDigest::of(token)).cloned();
        client.ok_or_else(|| {
            bad_token("the token is unknown or revoked: ask the server's operator for one")
        })
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"bearer ";
    let header = headers.get(AUTHORIZATION)?.as_bytes();
    let (scheme, token) = header.split_at_checked(SCHEME.len())?;
    scheme
        .eq_ignore_ascii_case(SCHEME)
        .then(|| token.trim_ascii())
}

impl Permissions<'_> {
    pub fn into_identity(self) -> Identity {
        let (client, version) = (self.client, self.version);
        Identity { client, version }
    }

    pub fn require_key(&self, key: &str) -> Result<(), Fault> {
        (self.client.iter()).try_for_each(|client| require_key(client, key))
    }

    pub fn require_claims(&self, claims: &[Claim]) -> Result<(), Fault> {
        (self.client.iter()).try_for_each(|client| require_claims(client, claims))
    }

    /// Returns [`Self::require_claims`] as a function that can be kept, unless all keys are permitted.
    pub fn claims_check(&self) -> Option<ClaimsCheck> {
        let client = self.client.clone()?;
        Some(Box::new(move |claims| require_claims(&client, claims)))
    }

    /// Counts one more of the client's waiters, jobs or workers, unless it has its maximum already.
    pub fn reserve(&self, resource: Resource) -> Result<Option<UsagePermit>, Fault> {
        let reserve = |client: &Arc<Client>| self.access.usage.reserve(client, resource);
        self.client.as_ref().map(reserve).transpose()
    }

    pub fn require_submit(&self, handler: &str) -> Result<(), Fault> {
        self.require("run jobs on", handler, "submit", |client| &client.submit)
    }

    pub fn require_work(&self, handlers: &[String]) -> Result<(), Fault> {
        let require = |handler: &String| {
            self.require("be a worker for", handler, "work", |client| &client.work)
        };
        handlers.iter().try_for_each(require)
    }

    pub fn is_admin(&self) -> bool {
        self.client.as_ref().is_none_or(|client| client.admin)
    }

    /// The name is empty on a server with no clients.
    pub fn client_name(&self) -> &str {
        self.client.as_ref().map_or("", |client| &client.name)
    }

    pub fn require_admin(&self) -> Result<(), Fault> {
        match &self.client {
            Some(client) if !client.admin => Err(not_permitted(
                client,
                "monitor or administer the server: use a token that has admin = true",
            )),
            _ => Ok(()),
        }
    }

    /// Identifies the caller by its client's name, which stays the same when its token is replaced.
    pub fn lease_owner(&self) -> LeaseOwner {
        (self.client.as_ref()).map_or(LeaseOwner::ANONYMOUS, |it| LeaseOwner::client(&it.name))
    }

    /// Returns the keys that the caller may use, or `None` if there is no restriction.
    pub fn keys(&self) -> Option<Scope> {
        Some(self.client.as_ref()?.keys.clone())
    }

    /// Awaits `wait`, but fails early if a reload revokes the caller's access to these claims.
    pub async fn while_permitted<T>(
        &self,
        claims: &[Claim],
        wait: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        self.require_claims(claims)?;
        tokio::select! {
            biased;
            done = wait => done,
            fault = self.access.wait_for_denial(self.headers, |permissions| permissions.require_claims(claims)) => Err(fault),
        }
    }

    fn require(
        &self,
        action: &str,
        name: &str,
        field: &str,
        scope: fn(&Client) -> &Scope,
    ) -> Result<(), Fault> {
        (self.client.iter()).try_for_each(|client| require(client, action, name, field, scope))
    }
}

fn require_claims(client: &Client, claims: &[Claim]) -> Result<(), Fault> {
    (claims.iter()).try_for_each(|claim| require_key(client, claim.key.as_str()))
}

fn require_key(client: &Client, key: &str) -> Result<(), Fault> {
    require(client, "touch the key", key, "keys", |client| &client.keys)
}

fn require(
    client: &Client,
    action: &str,
    name: &str,
    field: &str,
    scope: fn(&Client) -> &Scope,
) -> Result<(), Fault> {
    if scope(client).matches(name) {
        return Ok(());
    }
    let name = Quoted(name);
    let detail = format!("{action} {name}: ask the operator to add it to its `{field}`");
    Err(not_permitted(client, &detail))
}

fn not_permitted(client: &Client, detail: &str) -> Fault {
    let message = format!("the client {} may not {detail}", Quoted(&client.name));
    Fault::new(Reason::NotPermitted, message)
}
