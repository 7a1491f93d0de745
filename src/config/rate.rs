//! Reads the `rate` and the `capacity` of a `[[limits]]` table.

use toml::de::DeValue;

use super::{
    ConfigError,
    toml_fields::{Table, whole_number},
};
use crate::{bucket::Limit, fault::Quoted, limit::Limits, wire::notation};

const EXAMPLE: &str = "\"100/minute sliding\" or [\"5/second\", \"1000/day calendar\"]";

pub fn read(table: &Table<'_>) -> Result<Limits, ConfigError> {
    let entries = table.field("rate", EXAMPLE, |value| match value {
        DeValue::Array(entries) => entries.iter().map(|it| text_of(it.get_ref())).collect(),
        lone => Some(vec![text_of(lone)?]),
    })?;
    let Some(entries) = entries.filter(|entries| !entries.is_empty()) else {
        let message = "rate is missing: add rate = \"100/minute sliding\", or unlimited = true, or deny = true";
        return Err(table.error("rate", message));
    };
    let capacity = table.field("capacity", "20, a whole number above zero", |value| {
        whole_number(value)?.try_into().ok()
    })?;

    let text = entries.join(";");
    if let Ok(&[notation::Part::Bucket { rate, burst: None }]) = notation::parse(&text).as_deref() {
        let limit = Limit::new(rate, capacity.unwrap_or(1));
        return limit.map(Limits::Bucket).map_err(|error| {
            let message = error.to_string();
            let is_capacity = message.starts_with("capacity");
            table.error(if is_capacity { "capacity" } else { "rate" }, message)
        });
    }
    let limits = parse(table, &entries)?;
    if capacity.is_some() {
        let message = format!(
            "capacity does not go with the rate {}: remove it, as a window's or a concurrent \
             limit's count is its capacity, and a token bucket takes one as in \"100/minute burst 20\"",
            Quoted(&limits.to_string())
        );
        return Err(table.error("capacity", message));
    }
    Ok(limits)
}

fn text_of(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Float(number) => Some(number.as_str().into()),
        other => whole_number(other).map(|number| number.to_string()),
    }
}

/// An entry can be wrong because of those before it, so an error points at the last entry of the
/// shortest list that fails. The notation's bound on limits ends the search after a few entries.
fn parse(table: &Table<'_>, entries: &[String]) -> Result<Limits, ConfigError> {
    let up_to = |last: usize| {
        let limits = entries[..=last].join(";").parse::<Limits>();
        limits.map_err(|error| {
            // Most errors start by quoting the part that is wrong.
            let separator = if error.starts_with('"') { " " } else { ": " };
            table.entry_error("rate", last, format!("rate{separator}{error}"))
        })
    };
    (1..entries.len()).try_fold(up_to(0)?, |_, last| up_to(last))
}
