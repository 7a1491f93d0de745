//! What another API's response says about its rate limits, for `paceline.http`.

use std::time::{Duration, SystemTime};

use paceline::provider;
use pyo3::{prelude::*, pybacked::PyBackedStr};

/// One mistaken header must not stop every caller for years. Real waits reach a day, which is also
/// the server's default bound on a worker's.
const MAX_PAUSE: Duration = Duration::from_hours(24);

/// [`provider::Signals`], with times in seconds.
#[pyclass(frozen, get_all, module = "paceline._native")]
pub struct Signals {
    requests: Option<u64>,
    resets_after: Option<f64>,
    tokens: Option<u64>,
    pause: Option<f64>,
    is_spent: bool,
}

#[pymethods]
impl Signals {
    #[new]
    fn new(status: u16, headers: Vec<(PyBackedStr, PyBackedStr)>, body: &[u8]) -> Self {
        let headers = headers.iter().map(|(name, value)| (&**name, &**value));
        let signals = provider::Signals::read(status, headers, body, SystemTime::now());
        let resets_after = signals.requests.and_then(|left| left.resets_after);
        Self {
            requests: signals.requests.map(|left| left.count),
            resets_after: resets_after.map(|wait| wait.as_secs_f64()),
            tokens: signals.tokens,
            pause: signals.pause.map(|it| it.min(MAX_PAUSE).as_secs_f64()),
            is_spent: signals.is_spent,
        }
    }
}
