//! The tower layer's answer to one request, for the ASGI and WSGI middleware.

use std::sync::Mutex;

use paceline::client;
use pyo3::prelude::*;

use crate::{
    claims::{duration, extract_claims},
    connection::Connection,
    lease::Lease,
    operation::Operation,
    runtime::lock,
};

/// [`client::Verdict`], with its headers as text.
#[pyclass(frozen, module = "paceline._native")]
pub struct Verdict {
    #[pyo3(get)]
    refusal: Option<u16>,
    #[pyo3(get)]
    headers: Vec<(String, String)>,
    #[pyo3(get)]
    failure: Option<String>,
    lease: Mutex<Option<Lease>>,
}

#[pymethods]
impl Verdict {
    #[staticmethod]
    fn ask(
        connection: &Connection,
        claims: &Bound<'_, PyAny>,
        content_type: &[u8],
        timeout: f64,
        max_wait: f64,
    ) -> PyResult<Operation> {
        let (py, claims) = (claims.py(), extract_claims(claims)?);
        let (timeout, max_wait) = (duration(timeout), duration(max_wait));
        let content_type = content_type.to_vec();
        connection.call(py, |session| async move {
            let client = &session.client;
            let verdict =
                client::Verdict::ask(client, claims, &content_type, timeout, max_wait).await;
            let headers = verdict.headers.iter().map(|(name, value)| {
                let value = String::from_utf8_lossy(value.as_bytes());
                (name.to_string(), value.into_owned())
            });
            Ok(Self {
                refusal: verdict.refusal,
                headers: headers.collect(),
                failure: verdict.failure,
                lease: Mutex::new(Lease::new(session, verdict.lease)),
            })
        })
    }

    /// Hands over the lease, if the request took any slots.
    fn take_lease(&self) -> Option<Lease> {
        lock(&self.lease).take()
    }
}
