//! Parses a request's `limit_spec`.

use std::cell::RefCell;

use hashbrown::HashMap;

use crate::{fault::Fault, limit::Limits};

/// A deployment has few distinct limits. If callers send more than this, the cache starts afresh.
const MAX_CACHED: usize = 256;

/// Parsing costs more than a decision, and callers send the same text with every call. So each thread
/// remembers the results.
pub fn parse(field: &str, text: &str) -> Result<Limits, Fault> {
    thread_local! {
        static CACHE: RefCell<HashMap<String, Limits>> = RefCell::default();
    }
    CACHE.with_borrow_mut(|cache| {
        if let Some(limits) = cache.get(text) {
            return Ok(limits.clone());
        }
        let limits: Limits =
            (text.parse()).map_err(|error| Fault::invalid(format!("{field}_spec: {error}")))?;
        if cache.len() >= MAX_CACHED {
            cache.clear();
        }
        cache.insert(text.into(), limits.clone());
        Ok(limits)
    })
}
