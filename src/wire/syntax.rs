//! Parses and prints rates and durations as people write them, such as `100/minute` and `1m30s`.

use std::{fmt, str::FromStr, time::Duration};

use super::duration::MAX_DURATION;

/// A number of tokens per period. It is not checked against the bounds until it becomes a `Limit`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Rate {
    pub tokens: f64,
    pub per: Duration,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum SyntaxError {
    #[error("{0:?} is not a rate: write one like 10, 100/minute, 5/30s or 2.5 per second")]
    Rate(String),
    #[error("{0:?} is not a duration: write one like 250ms, 5s, 1m30s or 2.5")]
    Duration(String),
    #[error("{0:?} is over 10 years: use a shorter duration")]
    TooLong(String),
}

const UNITS: [(&str, u64); 5] = [
    ("second", 1),
    ("minute", 60),
    ("hour", 3600),
    ("day", 86_400),
    ("week", 604_800),
];

impl FromStr for Rate {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let lower = text.to_lowercase();
        let (count, period) = lower
            .split_once('/')
            .or_else(|| lower.split_once("per"))
            .unwrap_or((&lower, "s"));
        let period = period.trim();
        let per = if period.starts_with(char::is_alphabetic) {
            parse_duration(&format!("1{period}"))
        } else {
            parse_duration(period)
        };
        match (parse_number(count), per) {
            (Some(tokens), Ok(per)) if tokens > 0.0 && !per.is_zero() => Ok(Self { tokens, per }),
            (_, Err(SyntaxError::TooLong(_))) => Err(SyntaxError::TooLong(text.into())),
            _ => Err(SyntaxError::Rate(text.into())),
        }
    }
}

/// Prints the rate in a form that `from_str` can parse.
impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match UNITS
            .iter()
            .find(|(_, seconds)| Duration::from_secs(*seconds) == self.per)
        {
            Some((unit, _)) => write!(f, "{}/{unit}", self.tokens),
            None => write!(
                f,
                "{}/{}",
                self.tokens,
                humantime::format_duration(self.per)
            ),
        }
    }
}

/// Parses `250ms`, `1m30s` or a plain number of seconds. Case is ignored, so `1M` is a minute.
pub fn parse_duration(text: &str) -> Result<Duration, SyntaxError> {
    let duration = match parse_number(text) {
        Some(seconds) => Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX),
        None => sum_of_parts(&text.trim().to_lowercase())
            .ok_or_else(|| SyntaxError::Duration(text.into()))?,
    };
    if duration > MAX_DURATION {
        return Err(SyntaxError::TooLong(text.into()));
    }
    Ok(duration)
}

/// Parses each number and its unit separately, because humantime panics on some sums that overflow.
fn sum_of_parts(text: &str) -> Option<Duration> {
    let is_one_part = |a: &u8, b: &u8| !a.is_ascii_alphabetic() || b.is_ascii_alphabetic();
    (text.as_bytes().chunk_by(is_one_part))
        .map(|part| humantime::parse_duration(str::from_utf8(part).ok()?).ok())
        .reduce(|sum, part| Some(sum?.saturating_add(part?)))?
}

/// Parses a finite, non-negative number. Underscores are ignored.
pub(super) fn parse_number(text: &str) -> Option<f64> {
    let number: f64 = text.trim().replace('_', "").parse().ok()?;
    (number.is_finite() && number.is_sign_positive()).then_some(number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_read_as_people_type_them() {
        for (text, tokens, seconds) in [
            ("10", 10.0, 1),
            ("100/minute", 100.0, 60),
            ("100/MIN", 100.0, 60),
            ("100/M", 100.0, 60),
            ("1000/h", 1000.0, 3600),
            ("5/30s", 5.0, 30),
            (" 5 / 2 hours ", 5.0, 7200),
            ("2.5 per second", 2.5, 1),
            ("1 Per Day", 1.0, 86_400),
            ("10_000/day", 10_000.0, 86_400),
            ("7/1m30s", 7.0, 90),
        ] {
            let rate = Rate {
                tokens,
                per: Duration::from_secs(seconds),
            };
            assert_eq!(text.parse(), Ok(rate), "{text}");
            assert_eq!(rate.to_string().parse(), Ok(rate), "{rate}");
        }
    }

    #[test]
    fn the_error_for_a_bad_rate_quotes_it() {
        for text in [
            "",
            "0",
            "-1",
            "nan",
            "inf",
            "ten",
            "1,000/s",
            "5/",
            "5/0s",
            "5/fortnight",
            "5/s/s",
        ] {
            assert_eq!(text.parse::<Rate>(), Err(SyntaxError::Rate(text.into())));
        }
    }

    #[test]
    fn durations_have_units_or_are_seconds() {
        for (text, millis) in [
            ("250ms", 250),
            ("5S", 5000),
            ("1m30s", 90_000),
            ("1 min 2 s 3000µs", 62_003),
            ("2.5", 2500),
            ("1.5s", 1500),
            ("0", 0),
        ] {
            assert_eq!(
                parse_duration(text),
                Ok(Duration::from_millis(millis)),
                "{text}"
            );
        }
        for text in ["", "-1", "soon", "nan"] {
            assert_eq!(
                parse_duration(text),
                Err(SyntaxError::Duration(text.into()))
            );
        }
        for text in ["11years", "1e300", "18446744073709551615s 1000ms"] {
            assert_eq!(parse_duration(text), Err(SyntaxError::TooLong(text.into())));
        }
    }
}
