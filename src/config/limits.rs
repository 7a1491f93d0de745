//! Reads the `[[limits]]` tables.

use hashbrown::HashMap;

use super::{
    ConfigError, envoy_keys, rate,
    toml_fields::{Table, whole_number},
};
use crate::{
    fault::Quoted,
    limit::Limits,
    limiter::{ConfiguredLimit, LimitMode, LimitOptions},
};

/// Skips, with a warning, a limit that has the same key as an earlier one, as it could never apply.
pub fn read(
    tables: Vec<Table<'_>>,
    warnings: &mut Vec<String>,
) -> Result<Vec<ConfiguredLimit>, ConfigError> {
    let mut limits = Vec::new();
    let mut lines = HashMap::new();
    for table in tables {
        let table = table.deny_unknown_fields(&[
            "key",
            "rate",
            "capacity",
            "shadow",
            "unlimited",
            "deny",
            "overridable",
            "charge_always",
            "max_buckets",
        ])?;
        let (pattern, mode) = (table.name("key", "user/*")?, mode(&table)?);
        let options = options(&table)?;
        if let Some(message) = envoy_keys::escaping_warning(pattern) {
            warnings.push(table.error("key", message).to_string());
        }
        if mode.limits().is_some_and(Limits::has_slots)
            && (options.charge_always || envoy_keys::names_descriptors(pattern))
        {
            let message = format!(
                "{} seems to be for Envoy, which cannot release a slot, so its calls skip the \
                 concurrent limit: use one of Envoy's circuit breakers for that",
                Quoted(pattern)
            );
            warnings.push(table.error("rate", message).to_string());
        }
        if let Some(line) = lines.get(pattern) {
            let message = format!(
                "the limit on line {line} has the key {} too, and wins: remove one of them, or put both rates in one, as in rate = [\"100/minute sliding\", \"1000/day calendar\"]",
                Quoted(pattern)
            );
            warnings.push(table.error("key", message).to_string());
        } else {
            lines.insert(pattern, table.line());
            let pattern = pattern.into();
            limits.push(ConfiguredLimit {
                pattern,
                mode,
                options,
            });
        }
    }
    Ok(limits)
}

fn mode(table: &Table<'_>) -> Result<LimitMode, ConfigError> {
    let is_set = |name| Ok(table.flag(name)? == Some(true));
    let shadow = is_set("shadow")?;
    let (name, mode) = match (is_set("unlimited")?, is_set("deny")?) {
        (false, false) if shadow => return rate::read(table).map(LimitMode::Shadow),
        (false, false) => return rate::read(table).map(LimitMode::Enforce),
        (true, false) => ("unlimited", LimitMode::Unlimited),
        (false, true) => ("deny", LimitMode::Deny),
        (true, true) => {
            return Err(table.error("deny", "unlimited and deny are both set: keep one"));
        }
    };
    let mut other = ["rate", "capacity", "max_buckets"]
        .into_iter()
        .find(|field| table.has(field));
    for flag in ["shadow", "overridable", "charge_always"] {
        other = other.or(is_set(flag)?.then_some(flag));
    }
    match other {
        Some(other) => Err(table.error(
            other,
            format!("{other} does not go with {name} = true: remove one of them"),
        )),
        None => Ok(mode),
    }
}

fn options(table: &Table<'_>) -> Result<LimitOptions, ConfigError> {
    let max_buckets = table.field("max_buckets", "10000, a whole number above zero", |value| {
        whole_number(value)?.try_into().ok()
    })?;
    if max_buckets == Some(0) {
        let message = "max_buckets is 0: use 1 or more, or deny = true to refuse every key";
        return Err(table.error("max_buckets", message));
    }
    Ok(LimitOptions {
        overridable: table.flag("overridable")?.unwrap_or(false),
        charge_always: table.flag("charge_always")?.unwrap_or(false),
        max_buckets,
    })
}
