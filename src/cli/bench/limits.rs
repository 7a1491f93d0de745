//! The limits that a benchmark sends, and what a correct server can do under them.

use std::{str::FromStr, time::Duration};

use crate::{cli::limit_flags::RateFlag, client::LimitSpec, wire::notation::Part};

/// A bucket that neither runs out nor refills by a whole token during a run.
pub const INEXHAUSTIBLE: &str = "1/2h burst 100_000_000_000";

/// The value of a benchmark's `--rate`.
#[derive(Clone)]
pub struct Limits {
    pub spec: LimitSpec,
    pub parts: Vec<Allowance>,
}

/// What one limit allows: `capacity` at once, and `tokens` more in each `per`.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub capacity: u64,
    tokens: f64,
    per: Duration,
    refill: Refill,
}

/// When used tokens return.
#[derive(Clone, Copy)]
enum Refill {
    Continuous,
    /// A whole period after the first of them was used, or later.
    AfterPeriod,
    /// At the end of a period, which may have begun before the run.
    ByCalendar,
}

impl Limits {
    /// Returns the tokens a second that the limits allow over a long run.
    pub fn rate(&self) -> f64 {
        (self.parts.iter().map(Allowance::rate)).fold(f64::INFINITY, f64::min)
    }

    /// Returns the most tokens that an unused key may grant in `span`.
    pub fn max_grants(&self, span: Duration) -> f64 {
        let grants = |part: &Allowance| part.capacity as f64 + part.max_refill(span);
        self.parts.iter().map(grants).fold(f64::INFINITY, f64::min)
    }

    /// Returns false if a key's state shows that the server applies other limits to it.
    pub fn could_report(&self, capacity: Option<u64>, limit_spec: &str) -> bool {
        limit_spec.is_empty() == self.spec.as_bucket().is_some()
            && self
                .parts
                .iter()
                .any(|part| Some(part.capacity) == capacity)
    }
}

impl Allowance {
    fn rate(&self) -> f64 {
        self.tokens / self.per.as_secs_f64()
    }

    /// Returns the most tokens that may return within `span` of a key's first use.
    pub fn max_refill(&self, span: Duration) -> f64 {
        let periods = span.div_duration_f64(self.per);
        self.tokens
            * match self.refill {
                Refill::Continuous => periods,
                Refill::AfterPeriod => periods.floor(),
                Refill::ByCalendar => periods.ceil(),
            }
    }
}

impl FromStr for Limits {
    type Err = <RateFlag as FromStr>::Err;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let RateFlag { spec, parts } = text.parse()?;
        let parts = parts.iter().map(allowance).collect::<Option<_>>();
        let parts = parts.ok_or("the benchmarks take no leases: use token buckets or windows")?;
        Ok(Self { spec, parts })
    }
}

fn allowance(part: &Part) -> Option<Allowance> {
    let (capacity, tokens, per, refill) = match *part {
        Part::Bucket { rate, burst } => (
            burst.unwrap_or(1),
            rate.tokens,
            rate.per,
            Refill::Continuous,
        ),
        Part::Sliding { count, per } | Part::Fixed { count, per } => {
            (count, count as f64, per, Refill::AfterPeriod)
        }
        Part::Calendar { count, unit, .. } => {
            (count, count as f64, unit.usual_length(), Refill::ByCalendar)
        }
        Part::Concurrent { .. } => return None,
    };
    Some(Allowance {
        capacity,
        tokens,
        per,
        refill,
    })
}
