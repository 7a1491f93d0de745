//! The values of `--key`, and the limit that each key gets from `--limit` or `--rate`.

use std::str::FromStr;

use super::{exit::Failure, template::Template};
use crate::{
    client::{Claim, LimitSpec},
    limiter::Patterns,
};

/// The value of `--key KEY[=TOKENS]`.
#[derive(Debug, Clone, PartialEq)]
pub struct KeyFlag {
    pub key: String,
    pub tokens: Option<u64>,
}

/// A key may contain `=`, so only a number after the last `=` is read as the number of tokens.
impl FromStr for KeyFlag {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_number =
            |tokens: &str| (tokens.chars()).all(|c| c.is_ascii_digit() || "_.-".contains(c));
        let hint = "put a whole number of tokens after the last =, or end the key with =1";
        Ok(match text.rsplit_once('=') {
            Some((key, tokens)) if is_number(tokens) => Self {
                key: key.into(),
                tokens: Some(tokens.replace('_', "").parse().map_err(|_| hint)?),
            },
            _ => Self {
                key: text.into(),
                tokens: None,
            },
        })
    }
}

/// The value of `--limit KEY=SPEC`.
#[derive(Clone)]
pub struct LimitFlag {
    pattern: String,
    spec: LimitSpec,
}

impl FromStr for LimitFlag {
    type Err = Box<dyn std::error::Error + Send + Sync>;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (pattern, spec) = (text.rsplit_once('=').filter(|(key, _)| !key.is_empty()))
            .ok_or("write a key, = and its limit, such as 'llm/tokens=90000/minute burst 9000'")?;
        Ok(Self {
            pattern: pattern.into(),
            spec: spec.parse()?,
        })
    }
}

/// Chooses the inline limit for each key.
pub struct KeyLimits {
    patterns: Patterns,
    specs: Vec<LimitSpec>,
    rate: Option<LimitSpec>,
}

impl KeyLimits {
    /// `keys` has each key as it was typed, and as a template if it has placeholders. A `--limit` that
    /// can apply to none of them is an error, as the work would otherwise run without that limit.
    pub fn new<'a>(
        limits: &[LimitFlag],
        rate: Option<LimitSpec>,
        keys: impl Iterator<Item = (&'a str, Option<&'a Template>)> + Clone,
    ) -> Result<Self, Failure> {
        for LimitFlag { pattern, .. } in limits {
            let exact = Patterns::new([&**pattern]);
            let applies = |(key, template): (&str, Option<&Template>)| {
                exact.matches(key) || template.is_some_and(|template| may_match(pattern, template))
            };
            if !keys.clone().any(applies) {
                return Err(Failure::usage(format!(
                    "--limit is for {pattern:?}, which matches no key: correct it, or add a --key for it"
                )));
            }
        }
        // The first of two equal patterns wins, and users expect the last flag to.
        let limits = limits.iter().rev();
        Ok(Self {
            patterns: Patterns::new(limits.clone().map(|limit| &*limit.pattern)),
            specs: limits.map(|limit| limit.spec.clone()).collect(),
            rate,
        })
    }

    /// `typed` is the key before its placeholders were filled, which a `--limit` may also name.
    pub fn claim(&self, key: &str, typed: &str, tokens: Option<u64>) -> Claim {
        let by_template = || self.patterns.sources().iter().position(|it| it == typed);
        let best = self.patterns.best(key).or_else(by_template);
        let mut claim = Claim::new(key);
        if let Some(tokens) = tokens {
            claim = claim.tokens(tokens);
        }
        match best.map(|best| &self.specs[best]).or(self.rate.as_ref()) {
            Some(spec) => claim.limit_spec(spec.clone()),
            None => claim,
        }
    }
}

/// Returns false if no key from the template can match. Only their starts and ends are compared.
fn may_match(pattern: &str, template: &Template) -> bool {
    let [start, end] = template.literal_ends();
    let (Some((prefix, _)), Some((_, suffix))) =
        (pattern.split_once('*'), pattern.rsplit_once('*'))
    else {
        return pattern.starts_with(start) && pattern.ends_with(end);
    };
    (prefix.starts_with(start) || start.starts_with(prefix))
        && (suffix.ends_with(end) || end.ends_with(suffix))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_may_have_an_equals_sign() {
        let parse = |text: &str| text.parse().map(|flag: KeyFlag| (flag.key, flag.tokens));
        assert_eq!(parse("a=1_000"), Ok(("a".into(), Some(1000))));
        assert_eq!(parse("user=ann"), Ok(("user=ann".into(), None)));
        assert_eq!(parse("user=7=1"), Ok(("user=7".into(), Some(1))));
        for text in ["a=", "a=-1", "a=0.5"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
