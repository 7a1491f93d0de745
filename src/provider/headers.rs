//! Looks up a response's headers, and measures times against its clock.

use std::time::{Duration, SystemTime};

pub struct Headers<'a> {
    fields: Vec<(&'a str, &'a str)>,
    /// The response's `Date` if it has one, so that a difference between clocks changes no wait.
    sent_at: SystemTime,
}

impl<'a> Headers<'a> {
    pub fn new(fields: impl IntoIterator<Item = (&'a str, &'a str)>, now: SystemTime) -> Self {
        let trim = |(name, value): (&'a str, &'a str)| (name.trim(), value.trim());
        let mut headers = Self {
            fields: fields.into_iter().map(trim).collect(),
            sent_at: now,
        };
        let date = headers.get("date").map(httpdate::parse_http_date);
        headers.sent_at = date.and_then(Result::ok).unwrap_or(now);
        headers
    }

    /// Returns every value of a header, whose name may be in any letter case.
    pub fn all(&self, name: &'static str) -> impl Iterator<Item = &'a str> {
        (self.fields.iter())
            .filter(move |(other, _)| other.eq_ignore_ascii_case(name))
            .map(|(_, value)| *value)
    }

    pub fn get(&self, name: &'static str) -> Option<&'a str> {
        self.all(name).next()
    }

    /// Returns how long after the response `time` is, or zero if it has passed.
    pub fn time_until(&self, time: SystemTime) -> Duration {
        time.duration_since(self.sent_at).unwrap_or_default()
    }
}
