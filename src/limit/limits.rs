//! All of the limits on one key.

use std::{borrow::Cow, fmt, str::FromStr, sync::Arc, time::Duration};

use super::Part;
use crate::{bucket::Limit, wire::notation};

/// A slot comes back when it is released. Where a time is needed anyway, this one is used.
pub const SLOT_WAIT_GUESS: Duration = Duration::from_secs(1);

/// It is cheap to clone.
#[derive(Debug, Clone, PartialEq)]
pub enum Limits {
    /// A lone token bucket, which needs no allocation.
    Bucket(Limit),
    /// Anything else.
    List(Arc<List>),
}

#[derive(Debug)]
pub struct List {
    parts: Vec<Part>,
    /// Each part in the notation. Every response has one, so they are printed only once.
    texts: Vec<String>,
    capacity: u64,
    has_slots: bool,
}

impl List {
    pub(super) fn first(&self) -> &Part {
        &self.parts[0]
    }
}

impl PartialEq for List {
    fn eq(&self, other: &Self) -> bool {
        self.texts == other.texts
    }
}

/// This lets `Arc` compare addresses before it compares contents.
impl Eq for List {}

impl From<Limit> for Limits {
    fn from(limit: Limit) -> Self {
        Self::Bucket(limit)
    }
}

/// Reads the notation. An error names the invalid part.
impl FromStr for Limits {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let written = notation::parse(text).map_err(|error| error.to_string())?;
        let parts = written.into_iter().map(Part::try_from);
        Ok(Self::from_parts(parts.collect::<Result<_, _>>()?))
    }
}

/// Prints the limits in the notation.
impl fmt::Display for Limits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bucket(limit) => Part::Bucket(*limit).fmt(f),
            Self::List(list) => f.write_str(&list.texts.join("; ")),
        }
    }
}

impl Limits {
    /// There must be at least one part, and no two that share their usage.
    pub fn from_parts(parts: Vec<Part>) -> Self {
        if let [Part::Bucket(limit)] = parts[..] {
            return Self::Bucket(limit);
        }
        Self::List(Arc::new(List {
            texts: parts.iter().map(Part::to_string).collect(),
            capacity: parts.iter().map(Part::capacity).min().unwrap_or(0),
            has_slots: parts.iter().any(|part| part.period().is_none()),
            parts,
        }))
    }

    pub fn parts(&self) -> Cow<'_, [Part]> {
        match self {
            Self::Bucket(limit) => vec![Part::Bucket(*limit)].into(),
            Self::List(list) => list.parts.as_slice().into(),
        }
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::Bucket(_) => 1,
            Self::List(list) => list.parts.len(),
        }
    }

    /// Returns one part in the notation, or an empty string for a lone token bucket.
    pub(super) fn text_of(&self, position: usize) -> &str {
        match self {
            Self::Bucket(_) => "",
            Self::List(list) => &list.texts[position],
        }
    }

    /// Returns the largest claim that can ever pass.
    #[inline(always)]
    pub fn capacity(&self) -> u64 {
        match self {
            Self::Bucket(limit) => limit.capacity(),
            Self::List(list) => list.capacity,
        }
    }

    /// Returns true if one of the limits is a concurrency limit.
    #[inline(always)]
    pub fn has_slots(&self) -> bool {
        matches!(self, Self::List(list) if list.has_slots)
    }

    /// Returns the limits other than the concurrency limit, if there are any.
    pub fn without_slots(&self) -> Option<Self> {
        if !self.has_slots() {
            return Some(self.clone());
        }
        let mut parts = self.parts().into_owned();
        parts.retain(|part| part.period().is_some());
        (!parts.is_empty()).then(|| Self::from_parts(parts))
    }

    /// Returns the time in which `tokens` come back to the fastest limit, and to the slowest.
    pub fn refill_times(&self, tokens: u64) -> (Duration, Duration) {
        match self {
            Self::Bucket(limit) => (limit.refill_time(tokens), limit.refill_time(tokens)),
            Self::List(list) => (list.parts.iter())
                .map(|part| part.refill_time(tokens).unwrap_or(SLOT_WAIT_GUESS))
                .fold((Duration::MAX, Duration::ZERO), |(min, max), time| {
                    (min.min(time), max.max(time))
                }),
        }
    }
}
