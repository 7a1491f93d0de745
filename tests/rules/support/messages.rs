//! Helpers that build and read protobuf messages.

use std::time::Duration;

use paceline::proto::*;
use sha2::{Digest, Sha256};

pub const MIB: usize = 1 << 20;

pub fn ms(millis: u64) -> Option<prost_types::Duration> {
    Some(Duration::from_millis(millis).try_into().unwrap())
}

/// Converts to milliseconds, and panics unless the duration is a whole number of them.
#[track_caller]
pub fn as_ms(duration: Option<prost_types::Duration>) -> u64 {
    let duration = Duration::try_from(duration.unwrap()).unwrap();
    assert_eq!(duration.subsec_nanos() % 1_000_000, 0, "{duration:?}");
    duration.as_millis() as u64
}

pub fn limit(per_second: f64, capacity: u64) -> Option<Limit> {
    Some(Limit {
        rate: per_second,
        per: None,
        capacity: Some(capacity),
    })
}

/// Returns a claim for one token.
pub fn claim(key: &str, per_second: f64, capacity: u64) -> Claim {
    Claim {
        key: key.into(),
        limit: limit(per_second, capacity),
        ..Default::default()
    }
}

/// Returns a claim for one token, from a bucket that gains one every 1,000 seconds.
pub fn slow_claim(key: &str, capacity: u64) -> Claim {
    claim(key, 0.001, capacity)
}

/// Returns a claim for one token, under limits in the notation.
pub fn limited(key: &str, limit_spec: &str) -> Claim {
    Claim {
        key: key.into(),
        limit_spec: limit_spec.into(),
        ..Default::default()
    }
}

/// Returns a request with a bearer token.
pub fn from<T>(token: &str, message: T) -> tonic::Request<T> {
    let mut request = tonic::Request::new(message);
    let header = format!("Bearer {token}").parse().unwrap();
    request.metadata_mut().insert("authorization", header);
    request
}

/// Returns the start of a client's table in the configuration.
pub fn client_table(name: &str, token: &str) -> String {
    let digest = Sha256::digest(token).into_iter();
    let digest: String = digest.map(|byte| format!("{byte:02x}")).collect();
    format!("[[clients]]\nname = '{name}'\ntoken_sha256 = '{digest}'\n")
}

pub trait ClaimExt {
    fn one(&self) -> Claim;
    fn with_tokens(&self, tokens: u64) -> Claim;
    fn with_headroom(&self, headroom: u64) -> Claim;
}

impl ClaimExt for Claim {
    fn one(&self) -> Claim {
        self.with_tokens(1)
    }

    fn with_tokens(&self, tokens: u64) -> Claim {
        Claim {
            tokens: Some(tokens),
            ..self.clone()
        }
    }

    fn with_headroom(&self, headroom: u64) -> Claim {
        Claim {
            headroom,
            ..self.clone()
        }
    }
}

pub fn text(text: impl ToString) -> Payload {
    Payload {
        kind: Some(payload::Kind::Text(text.to_string())),
    }
}

pub fn blob(bytes: usize) -> Payload {
    Payload {
        kind: Some(payload::Kind::Data(vec![7; bytes])),
    }
}

pub fn item(payload: Payload, claims: &[Claim]) -> Item {
    Item {
        payload: Some(payload),
        id: String::new(),
        claims: claims.to_vec(),
    }
}

pub fn items(count: usize) -> Vec<Item> {
    (0..count).map(|number| item(text(number), &[])).collect()
}

/// Returns a job for `h`, the handler that test workers register.
pub fn spec() -> JobSpec {
    JobSpec {
        handler: "h".into(),
        ..Default::default()
    }
}

pub fn retry(attempts: u32, backoff_millis: u64) -> Option<RetryPolicy> {
    Some(RetryPolicy {
        attempts,
        backoff: ms(backoff_millis),
        jitter: Some(false),
        ..Default::default()
    })
}

pub fn error(error_type: &str) -> TaskError {
    TaskError {
        r#type: error_type.into(),
        message: "it broke".into(),
        ..Default::default()
    }
}

pub fn throttle(millis: u64) -> TaskError {
    TaskError {
        retry_after: ms(millis),
        ..error("TooFast")
    }
}

pub trait ResultExt {
    fn error(&self) -> Option<&ItemError>;

    /// Returns the kind of error, or `None` for a success.
    fn kind(&self) -> Option<ErrorKind> {
        self.error().map(ItemError::kind)
    }
}

impl ResultExt for ItemResult {
    fn error(&self) -> Option<&ItemError> {
        match self.outcome.as_ref().expect("every result has an outcome") {
            item_result::Outcome::Value(_) => None,
            item_result::Outcome::Error(error) => Some(error),
        }
    }
}
