//! Parses and prints the notation for limits, such as `5/second; 1000/day calendar; 8 concurrent`.
//!
//! Whether a time zone exists, and whether a token bucket's rate is within bounds, is checked by
//! the server.

use std::{fmt, time::Duration};

use super::{
    quoted::Quoted,
    syntax::{Rate, SyntaxError, parse_number},
};

/// The maximum number of limits on one key.
pub const MAX_PARTS: usize = 8;
/// This is enough for [`MAX_PARTS`] limits, each with a long zone name.
const MAX_BYTES: usize = 512;
/// The maximum for a count, which is the same as for a bucket's capacity.
const MAX_COUNT: f64 = 1e12;

/// One of a key's limits.
#[derive(Debug, Clone, PartialEq)]
pub enum Part {
    /// A token bucket. `burst` is its capacity, if one was written.
    Bucket { rate: Rate, burst: Option<u64> },
    /// At most `count` tokens in any span of `per`.
    Sliding { count: u64, per: Duration },
    /// At most `count` tokens in a window that opens with its first grant.
    Fixed { count: u64, per: Duration },
    /// At most `count` tokens in each `unit` of the calendar. `zone` is in the letter case in which
    /// it was written, and `None` means UTC.
    Calendar {
        count: u64,
        unit: CalendarUnit,
        zone: Option<String>,
    },
    /// At most `count` tokens held at once.
    Concurrent { count: u64 },
}

/// The length of a calendar window.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum CalendarUnit {
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Year,
}

/// Why a text is not a valid set of limits. Each `String` is the part that is wrong.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum NotationError {
    #[error(
        "the limits are {0} bytes long: use at most {MAX_BYTES}, as in \"5/second; 1000/day fixed\""
    )]
    TooLong(usize),
    #[error(
        "{} is one limit too many: a key has at most {MAX_PARTS}, as in \"5/second; 1000/day fixed\"",
        Quoted(.0)
    )]
    TooMany(String),
    #[error(
        "{} is not a rate: write one like 10, 100/minute, 5/30s, 100/minute burst 20, \
         100/minute sliding, 5000/hour fixed, 1000/day calendar America/New_York or \
         8 concurrent, with a semicolon between several",
        Quoted(.0)
    )]
    Rate(String),
    #[error("{} is over 10 years: use a shorter period, as in 1000/year", Quoted(.0))]
    Period(String),
    #[error("{} needs a whole count from 1 to 10^12: write one like {}, with a semicolon between several", Quoted(.0), .1)]
    Count(String, &'static str),
    #[error("{} has an unknown word: write one like {}", Quoted(.0), .1)]
    Word(String, &'static str),
    #[error(
        "{} cannot have a burst, as its count is its capacity: write one like {}, or a token \
         bucket like 100/minute burst 20",
        Quoted(.0), .1
    )]
    Burst(String, &'static str),
    #[error(
        "{} is not for one second, minute, hour, day, week, month or year: write one like \
         1000/day calendar, or use fixed for another period",
        Quoted(.0)
    )]
    Unit(String),
    #[error(
        "{} has the same kind and period as {}: keep one, or change a period, as in \
         \"5/second sliding; 100/minute sliding\"",
        Quoted(.0), Quoted(.1)
    )]
    Duplicate(String, String),
}

/// Parses one to [`MAX_PARTS`] limits that are separated by semicolons.
pub fn parse(text: &str) -> Result<Vec<Part>, NotationError> {
    if text.len() > MAX_BYTES {
        return Err(NotationError::TooLong(text.len()));
    }
    let mut parts: Vec<Part> = Vec::new();
    for written in text.split(';').map(str::trim) {
        let part = parse_part(written)?;
        if parts.len() == MAX_PARTS {
            return Err(NotationError::TooMany(written.into()));
        }
        if let Some(twin) = parts
            .iter()
            .find(|other| other.has_kind_and_period_of(&part))
        {
            return Err(NotationError::Duplicate(written.into(), twin.to_string()));
        }
        parts.push(part);
    }
    Ok(parts)
}

impl Part {
    fn has_kind_and_period_of(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Bucket { rate: a, .. }, Self::Bucket { rate: b, .. }) => a.per == b.per,
            (Self::Sliding { per: a, .. }, Self::Sliding { per: b, .. })
            | (Self::Fixed { per: a, .. }, Self::Fixed { per: b, .. }) => a == b,
            (Self::Calendar { unit: a, .. }, Self::Calendar { unit: b, .. }) => a == b,
            (Self::Concurrent { .. }, Self::Concurrent { .. }) => true,
            _ => false,
        }
    }
}

/// Prints the canonical notation, which [`parse`] reads back.
impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rate = |count: &u64, per: &Duration| Rate {
            tokens: *count as f64,
            per: *per,
        };
        match self {
            Self::Bucket { rate, burst } => {
                write!(f, "{rate}")?;
                burst.map_or(Ok(()), |burst| write!(f, " burst {burst}"))
            }
            Self::Sliding { count, per } => write!(f, "{} sliding", rate(count, per)),
            Self::Fixed { count, per } => write!(f, "{} fixed", rate(count, per)),
            Self::Calendar { count, unit, zone } => {
                write!(f, "{count}/{unit} calendar")?;
                zone.as_ref().map_or(Ok(()), |zone| write!(f, " {zone}"))
            }
            Self::Concurrent { count } => write!(f, "{count} concurrent"),
        }
    }
}

impl CalendarUnit {
    /// Returns the period that a `Rate` has for this unit. For a month or a year it is an average.
    pub fn usual_length(self) -> Duration {
        Duration::from_secs(match self {
            Self::Second => 1,
            Self::Minute => 60,
            Self::Hour => 3600,
            Self::Day => 86_400,
            Self::Week => 604_800,
            Self::Month => 2_630_016,
            Self::Year => 31_557_600,
        })
    }

    /// Returns the unit that has this usual length.
    pub fn of(per: Duration) -> Option<Self> {
        use CalendarUnit::*;
        let mut units = [Second, Minute, Hour, Day, Week, Month, Year].into_iter();
        units.find(|unit| unit.usual_length() == per)
    }
}

impl fmt::Display for CalendarUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Second => "second",
            Self::Minute => "minute",
            Self::Hour => "hour",
            Self::Day => "day",
            Self::Week => "week",
            Self::Month => "month",
            Self::Year => "year",
        })
    }
}

/// The word that follows a rate or a count, and says which kind of limit it is.
#[derive(Clone, Copy, PartialEq)]
enum Keyword {
    Burst,
    Sliding,
    Fixed,
    Calendar,
    Concurrent,
}

/// Each keyword, its spelling, and an example for error messages. `Burst` is last, so that a burst
/// on another kind is reported as that.
const KEYWORDS: [(Keyword, &str, &str); 5] = [
    (
        Keyword::Calendar,
        "calendar",
        "1000/day calendar America/Los_Angeles",
    ),
    (Keyword::Sliding, "sliding", "100/minute sliding"),
    (Keyword::Fixed, "fixed", "5000/hour fixed"),
    (Keyword::Concurrent, "concurrent", "8 concurrent"),
    (Keyword::Burst, "burst", "100/minute burst 20"),
];

fn parse_part(written: &str) -> Result<Part, NotationError> {
    // Lowering only ASCII letters keeps every offset the same as in `written`.
    let lower = written.to_ascii_lowercase();
    let rate = |text: &str| {
        parse_rate(text).map_err(|error| match error {
            SyntaxError::TooLong(_) => NotationError::Period(written.into()),
            _ => NotationError::Rate(written.into()),
        })
    };
    let found = KEYWORDS
        .iter()
        .find_map(|&(keyword, word, example)| Some((keyword, lower.split_once(word)?, example)));
    let Some((keyword, (before, after), example)) = found else {
        let rate = rate(&lower)?;
        return Ok(Part::Bucket { rate, burst: None });
    };
    if keyword != Keyword::Burst && lower.contains("burst") {
        return Err(NotationError::Burst(written.into(), example));
    }

    let after = written[written.len() - after.len()..].trim();
    let bad_count = || NotationError::Count(written.into(), example);
    let unknown_word = || NotationError::Word(written.into(), example);
    let window = || {
        let Rate { tokens, per } = rate(before)?;
        Ok((whole(tokens).ok_or_else(bad_count)?, per))
    };
    match keyword {
        Keyword::Burst => Ok(Part::Bucket {
            rate: rate(before)?,
            burst: Some(parse_count(after).ok_or_else(bad_count)?),
        }),
        Keyword::Calendar => {
            let (count, per) = window()?;
            let unit = CalendarUnit::of(per).ok_or_else(|| NotationError::Unit(written.into()))?;
            let zone = match after {
                "" => None,
                name => Some(parse_zone(name).ok_or_else(unknown_word)?),
            };
            Ok(Part::Calendar { count, unit, zone })
        }
        _ if !after.is_empty() => Err(unknown_word()),
        Keyword::Sliding => window().map(|(count, per)| Part::Sliding { count, per }),
        Keyword::Fixed => window().map(|(count, per)| Part::Fixed { count, per }),
        Keyword::Concurrent => Ok(Part::Concurrent {
            count: parse_count(before).ok_or_else(bad_count)?,
        }),
    }
}

/// Parses lower-case text as a `Rate`, which may also be spelled `30k/min`, `60r/m` or `500 rpm`.
fn parse_rate(text: &str) -> Result<Rate, SyntaxError> {
    const ABBREVIATIONS: [(&str, &str); 4] =
        [("rps", "s"), ("rpm", "m"), ("rph", "h"), ("rpd", "d")];
    const NOUNS: [&str; 5] = ["requests", "request", "reqs", "req", "r"];

    // `Rate` is tried first, so that none of its spellings changes its meaning.
    text.parse().or_else(|_| {
        let text = text.trim();
        let (count, period) = (text.split_once('/'))
            .or_else(|| text.split_once("per"))
            .or_else(|| {
                (ABBREVIATIONS.iter())
                    .find_map(|&(suffix, period)| Some((text.strip_suffix(suffix)?, period)))
            })
            .unwrap_or((text, "s"));
        let count = count.trim_end();
        let number = NOUNS.iter().find_map(|noun| count.strip_suffix(noun));
        format!("{}/{period}", expand_thousands(number.unwrap_or(count))).parse()
    })
}

/// Rewrites `1.1k` as `1.1e3`, which parses to exactly 1100 where multiplying would not.
fn expand_thousands(number: &str) -> String {
    match number.trim().strip_suffix(['k', 'K']) {
        Some(thousands) => format!("{}e3", thousands.trim_end()),
        None => number.into(),
    }
}

fn parse_count(text: &str) -> Option<u64> {
    whole(parse_number(&expand_thousands(text))?)
}

fn whole(number: f64) -> Option<u64> {
    (number.fract() == 0.0 && (1.0..=MAX_COUNT).contains(&number)).then_some(number as u64)
}

/// Returns the name without any spaces around its slashes, if it has the form of an IANA zone.
fn parse_zone(name: &str) -> Option<String> {
    let is_word = |word: &&str| {
        !word.is_empty() && (word.chars()).all(|c| c.is_ascii_alphanumeric() || "_+-".contains(c))
    };
    let words: Vec<&str> = name.split('/').map(str::trim).collect();
    words.iter().all(is_word).then(|| words.join("/"))
}

#[cfg(test)]
mod tests;
