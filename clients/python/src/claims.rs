//! Converts Python's claims, limits and times to the Rust client's.

use std::time::Duration;

use paceline::client::{self, Claim, Claims, LimitSpec};
use pyo3::{exceptions::PyTypeError, intern, prelude::*, types::PyString};

use crate::errors;

/// A limit, as `encode_limit` in `_claims.py` returns it.
#[derive(FromPyObject)]
pub enum Limit {
    Notation(String),
    /// The rate, its period in seconds, and the capacity.
    Bucket(f64, f64, u64),
}

impl Limit {
    pub fn parse(self) -> PyResult<LimitSpec> {
        match self {
            Self::Notation(text) => text.parse().map_err(errors::invalid),
            Self::Bucket(rate, per, capacity) => Ok(client::Limit::new(rate, duration(per))
                .capacity(capacity)
                .into()),
        }
    }
}

/// The Rust form of a `paceline.Claim`, which is built once and copied for each call.
#[pyclass(frozen, module = "paceline._native")]
pub struct EncodedClaim(Claim);

#[pymethods]
impl EncodedClaim {
    #[new]
    fn new(key: String, limit: Option<Limit>, tokens: u64, headroom: u64) -> PyResult<Self> {
        let claim = Claim::new(key).tokens(tokens).headroom(headroom);
        Ok(Self(match limit {
            Some(limit) => claim.limit_spec(limit.parse()?),
            None => claim,
        }))
    }
}

/// Converts an iterable of `paceline.Claim`s and keys.
pub fn extract_claims(claims: &Bound<'_, PyAny>) -> PyResult<Claims> {
    claims.try_iter()?.map(|one| extract_claim(&one?)).collect()
}

/// Converts a `paceline.Claim` or a key.
pub fn extract_claim(claim: &Bound<'_, PyAny>) -> PyResult<Claim> {
    if let Ok(key) = claim.cast::<PyString>() {
        return Ok(Claim::new(key.to_str()?));
    }
    match claim.getattr_opt(intern!(claim.py(), "_encoded"))? {
        Some(encoded) => Ok(encoded.cast::<EncodedClaim>()?.get().0.clone()),
        None => Err(PyTypeError::new_err(format!(
            "a claim must be a Claim or a key, not {}",
            claim.get_type().name()?
        ))),
    }
}

/// Converts a time that `seconds` in `_arguments.py` has checked.
pub fn duration(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}
