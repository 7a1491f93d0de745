//! Finds a field in an item's JSON. The JSON is never rewritten, so numbers keep all their digits.

use std::{borrow::Cow, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

use crate::fault::Quoted;

/// An error lists this many fields at most, because every failed row repeats it.
const MAX_LISTED: usize = 40;

/// A way to name a field.
#[derive(Debug, Clone, PartialEq)]
pub enum Field {
    /// The position among an array's or an object's fields, starting at 1.
    Position(usize),
    /// An object's field, with dots between the names of nested ones.
    Path(String),
}

impl Field {
    /// Returns the field's value. An error continues a sentence such as "the command has {1}, but".
    pub fn find<'a>(&self, json: &'a str) -> Result<Value<'a>, String> {
        match self {
            Self::Position(position) => at_position(json, *position),
            Self::Path(path) => at_path(json, path),
        }
    }
}

/// A field's JSON text.
#[derive(Clone, Copy)]
pub struct Value<'a>(&'a str);

impl<'a> Value<'a> {
    /// A string loses its quotes, and any other value stays JSON.
    pub fn text(self) -> Result<Cow<'a, str>, String> {
        if !self.0.starts_with('"') {
            return Ok(self.0.into());
        }
        let text = serde_json::from_str::<String>(self.0).map(Cow::from);
        text.map_err(|_| {
            "that field is not valid Unicode, as it has half of a surrogate pair".into()
        })
    }

    pub fn is_null(self) -> bool {
        self.0 == "null"
    }

    /// Reads a whole number, also as spreadsheets write it, such as `30.0` or `1.2E+03`.
    pub fn whole_number(self) -> Option<u64> {
        /// Above this, a float no longer holds every whole number.
        const MAX_EXACT: f64 = (1u64 << 53) as f64;
        let text = self.text().ok()?;
        let text = text.trim();
        // In much of Europe, the text 2.000 means two thousand.
        if self.0.starts_with('"') && text.ends_with(".000") {
            return None;
        }
        text.parse().ok().or_else(|| {
            let number: f64 = text.parse().ok()?;
            ((0.0..=MAX_EXACT).contains(&number) && number.fract() == 0.0).then_some(number as u64)
        })
    }
}

fn at_position(json: &str, position: usize) -> Result<Value<'_>, String> {
    if let Ok(elements) = serde_json::from_str::<Vec<&RawValue>>(json) {
        let element = elements.get(position - 1).map(|raw| Value(raw.get()));
        return element.ok_or_else(|| format!("the item's array ends at {}", elements.len()));
    }
    let object = Object::parse(json).ok_or("the item is not a JSON array or object")?;
    let member = object.0.get(position - 1).map(|(_, value)| *value);
    member.ok_or_else(|| object.lacks_field("the item"))
}

fn at_path<'a>(mut json: &'a str, path: &str) -> Result<Value<'a>, String> {
    let mut rest = path;
    loop {
        let owner = || match path[..path.len() - rest.len()].strip_suffix('.') {
            Some(parent) => format!("the field {}", Quoted(parent)),
            None => "the item".into(),
        };
        let object =
            Object::parse(json).ok_or_else(|| format!("{} is not a JSON object", owner()))?;
        // A column's name may contain dots, so the longest name that exists is taken.
        if let Some(value) = object.get(rest) {
            return Ok(value);
        }
        let mut dots = rest.rmatch_indices('.');
        let parent = dots.find_map(|(dot, _)| Some((object.get(&rest[..dot])?, &rest[dot + 1..])));
        (Value(json), rest) = parent.ok_or_else(|| object.lacks_field(&owner()))?;
    }
}

/// An object's members, in their order.
struct Object<'a>(Vec<(String, Value<'a>)>);

impl<'a> Object<'a> {
    fn parse(json: &'a str) -> Option<Self> {
        serde_json::from_str(json).ok()
    }

    /// The last of two members with one name wins, as in most JSON parsers.
    fn get(&self, name: &str) -> Option<Value<'a>> {
        let member = self.0.iter().rfind(|(other, _)| other == name);
        member.map(|(_, value)| *value)
    }

    fn lacks_field(&self, owner: &str) -> String {
        let listed = self.0.iter().take(MAX_LISTED);
        let mut names: Vec<_> = listed.map(|(name, _)| Quoted(name).to_string()).collect();
        match self.0.len() {
            0 => return format!("{owner} has no fields"),
            count if count > MAX_LISTED => names.push(format!("and {} more", count - MAX_LISTED)),
            _ => {}
        }
        format!("{owner} has only the fields {}", names.join(", "))
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = map.next_entry::<String, &RawValue>()? {
            self.0.push((name, Value(value.get())));
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cost_is_a_whole_number_that_has_only_one_reading() {
        for json in [
            "1200",
            "1200.000",
            "1.2e3",
            r#"" 1200 ""#,
            r#""1200.00""#,
            r#""1.2E+03""#,
        ] {
            assert_eq!(Value(json).whole_number(), Some(1200), "{json}");
        }
        assert_eq!(Value("18446744073709551615").whole_number(), Some(u64::MAX));
        for text in [
            "2.000", "1,200", "1 200", "1.5", "-1", "", "NaN", "inf", "1e30", "n/a",
        ] {
            assert_eq!(Value(&format!("{text:?}")).whole_number(), None, "{text}");
        }
        assert_eq!(Value("null").whole_number(), None);
    }
}
