//! The flags that set an inline limit.

use std::{num::NonZeroU64, str::FromStr};

use super::exit::Failure;
use crate::{
    client::LimitSpec,
    wire::notation::{self, Part},
};

#[derive(clap::Args)]
pub struct LimitFlags {
    /// The limit, such as 10 (per second), 100/minute, '100/minute sliding', '5000/hour fixed',
    /// '1000/day calendar' or '8 concurrent'. Separate several with semicolons. A limit configured
    /// on the server is used instead, unless that one is overridable
    #[arg(long, value_name = "R")]
    rate: Option<RateFlag>,
    /// The capacity of a token bucket, which is its largest burst [default: 1]
    #[arg(long, value_name = "N", requires = "rate")]
    capacity: Option<NonZeroU64>,
}

impl LimitFlags {
    pub fn limits(&self) -> Result<Option<LimitSpec>, Failure> {
        let (Some(RateFlag { spec, parts }), Some(capacity)) = (&self.rate, self.capacity) else {
            return Ok(self.rate.as_ref().map(|rate| rate.spec.clone()));
        };
        let problem = match (&parts[..], spec.as_bucket()) {
            ([Part::Bucket { burst: None, .. }], Some(bucket)) => {
                return Ok(Some(bucket.capacity(capacity.get()).into()));
            }
            ([Part::Bucket { .. }], _) => "already has a burst: leave out one of them",
            ([_], _) => {
                "is not a token bucket, so its count is its capacity: leave out --capacity, or \
                 write a bucket like --rate 100/minute --capacity 20"
            }
            _ => {
                "has several limits: give a token bucket its capacity like \
                 --rate '5/second burst 20; 1000/day calendar'"
            }
        };
        let rate = spec.to_string();
        Err(Failure::usage(format!(
            "cannot use --capacity, because --rate {rate:?} {problem}"
        )))
    }
}

/// The value of a `--rate` flag.
#[derive(Clone)]
pub struct RateFlag {
    pub spec: LimitSpec,
    pub parts: Vec<Part>,
}

impl FromStr for RateFlag {
    type Err = Box<dyn std::error::Error + Send + Sync>;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self {
            spec: text.parse()?,
            parts: notation::parse(text)?,
        })
    }
}
