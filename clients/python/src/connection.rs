//! The connection behind a `Client` or `AsyncClient`, and its limiter calls.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use paceline::{
    client::{Adjustment, Claim, Client, ClientBuilder, Leased},
    server::{Config, Options, Server},
};
use pyo3::{exceptions::PyValueError, prelude::*};

use crate::{
    claims::{Limit, duration, extract_claims},
    errors,
    lease::Lease,
    operation::Operation,
    outcome::{Outcome, bucket_fields},
    process_local::ProcessLocal,
    runtime::{Runtime, lock},
    session::Session,
};

/// A connection that is made on first use, and again in each forked child.
#[pyclass(frozen, module = "paceline._native")]
pub struct Connection {
    /// This is `None` for an embedded server.
    builder: Option<ClientBuilder>,
    /// `None` means the server's default.
    lease_ttl: Option<Duration>,
    /// This is `None` once closed. It is locked only with the GIL held, as is a fork.
    session: Mutex<Option<ProcessLocal<Arc<Session>>>>,
}

impl Connection {
    /// Returns this process's session.
    pub fn session(&self, py: Python<'_>) -> PyResult<Arc<Session>> {
        let mut session = lock(&self.session);
        let session = session.as_mut().ok_or_else(errors::closed)?;
        if let Some(session) = session.get() {
            return Ok(session.clone());
        }
        let Some(builder) = self.builder.clone() else {
            return Err(errors::unusable(
                "an embedded client cannot be used after a fork, as its limits would be separate from the parent's: \
                 run `paceline serve` and use Client() to share them, or call Client.embedded() in the child",
            ));
        };
        *session = connect(py, builder)?;
        session.require("client").cloned()
    }

    /// Returns an operation that makes a call, and fails if the connection is closed meanwhile.
    pub fn call<T, F>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(Arc<Session>) -> F,
    ) -> PyResult<Operation>
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
        F: Future<Output = Result<T, paceline::client::Error>> + Send + 'static,
    {
        let session = self.session(py)?;
        let call = call(session.clone());
        Operation::new(py, async move {
            let result = session.closed.run_until_cancelled(call).await;
            result
                .ok_or_else(errors::closed)?
                .map_err(errors::from_client)
        })
    }
}

#[pymethods]
impl Connection {
    #[new]
    fn new(
        py: Python<'_>,
        server: String,
        token: String,
        tls_ca: Option<&[u8]>,
        tls_identity: Option<(Vec<u8>, Vec<u8>)>,
        tls_server_name: Option<String>,
        lease_ttl: Option<f64>,
    ) -> PyResult<Self> {
        let mut builder = Client::builder(server).token(token);
        if let Some(ca) = tls_ca {
            builder = builder.tls_ca(ca);
        }
        if let Some((certificate, key)) = tls_identity {
            builder = builder.tls_identity(certificate, key);
        }
        if let Some(name) = tls_server_name {
            builder = builder.tls_server_name(name);
        }
        Ok(Self {
            session: Mutex::new(Some(connect(py, builder.clone())?)),
            builder: Some(builder),
            lease_ttl: lease_ttl.map(duration),
        })
    }

    /// Starts a server in this process, and connects to it.
    #[staticmethod]
    fn embedded(py: Python<'_>, config: Option<PathBuf>, token: &str) -> PyResult<Self> {
        let mut options = Options::default();
        options.config = config.map(Config::File);
        let runtime = Runtime::get(py)?;
        let server = py.detach(|| runtime.block_on(Server::start(options)));
        let server = server.map_err(|error| PyValueError::new_err(error.to_string()))?;
        let _entered = runtime.enter();
        let client = Client::from_channel(server.channel()).with_token(token);
        let session = Session::new(py, client.map_err(errors::from_client)?, Some(server))?;
        Ok(Self {
            builder: None,
            lease_ttl: None,
            session: Mutex::new(Some(ProcessLocal::new(session))),
        })
    }

    fn try_consume(&self, claims: &Bound<'_, PyAny>, priority: i32) -> PyResult<Operation> {
        let (py, claims, ttl) = (claims.py(), extract_claims(claims)?, self.lease_ttl);
        self.call(py, |session| async move {
            let call = session.client.try_consume(claims).priority(priority);
            let (decision, lease) = with_ttl(call.leased(), ttl).await?;
            Ok(Outcome::of_decision(decision, Lease::new(session, lease)))
        })
    }

    fn acquire(
        &self,
        claims: &Bound<'_, PyAny>,
        max_wait: Option<f64>,
        priority: i32,
    ) -> PyResult<Operation> {
        let (py, claims, ttl) = (claims.py(), extract_claims(claims)?, self.lease_ttl);
        self.call(py, |session| async move {
            let mut call = session.client.acquire(claims).priority(priority);
            if let Some(max_wait) = max_wait {
                call = call.max_wait(duration(max_wait));
            }
            let (grant, lease) = with_ttl(call.leased(), ttl).await?;
            Ok(Outcome::of_grant(grant, Lease::new(session, lease)))
        })
    }

    fn adjust(
        &self,
        py: Python<'_>,
        key: String,
        tokens: i64,
        limit: Option<Limit>,
        at_most: Option<u64>,
        resets_after: Option<f64>,
    ) -> PyResult<Operation> {
        let mut adjustment = Adjustment::new(key, tokens);
        if let Some(limit) = limit {
            adjustment = adjustment.limit_spec(limit.parse()?);
        }
        if let Some(at_most) = at_most {
            adjustment = adjustment.at_most(at_most);
        }
        if let Some(resets_after) = resets_after {
            adjustment = adjustment.resets_after(duration(resets_after));
        }
        self.call(py, |session| async move {
            let buckets = session.client.adjust([adjustment]).await?;
            Ok(buckets.iter().map(bucket_fields).collect::<Vec<_>>())
        })
    }

    fn pause(
        &self,
        py: Python<'_>,
        key: String,
        seconds: f64,
        limit: Option<Limit>,
    ) -> PyResult<Operation> {
        let mut bucket = Claim::new(key);
        if let Some(limit) = limit {
            bucket = bucket.limit_spec(limit.parse()?);
        }
        self.call(py, |session| async move {
            let paused_for = session.client.pause(bucket, duration(seconds)).await?;
            Ok(paused_for.as_secs_f64())
        })
    }

    /// Fails the calls in progress, and every later one. The operation releases the leases.
    fn close(&self, py: Python<'_>) -> PyResult<Operation> {
        let session = lock(&self.session).take();
        let session = session.as_ref().and_then(ProcessLocal::get).cloned();
        if let Some(session) = &session {
            session.closed.cancel();
        }
        Operation::new(py, async move {
            if let Some(session) = session {
                session.leases.release_all().await;
            }
            Ok(None::<bool>)
        })
    }
}

fn connect(py: Python<'_>, builder: ClientBuilder) -> PyResult<ProcessLocal<Arc<Session>>> {
    let _entered = Runtime::get_without_thread(py)?.enter();
    let client = builder.connect_lazy().map_err(errors::from_client)?;
    Session::new(py, client, None).map(ProcessLocal::new)
}

fn with_ttl<Call>(call: Leased<Call>, ttl: Option<Duration>) -> Leased<Call> {
    match ttl {
        Some(ttl) => call.ttl(ttl),
        None => call,
    }
}
