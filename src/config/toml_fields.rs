//! Reads typed fields out of TOML, with errors that point at a line.
//!
//! No error quotes a line or a value of the wrong type, as that may be a misplaced token.

use std::fmt::Display;

use toml::de::{DeTable, DeValue};

use super::ConfigError;
use crate::{fault::Quoted, wire::sizes::MAX_NAME_BYTES};

pub struct Document<'a> {
    origin: &'a str,
    pub text: &'a str,
    line_ends: Vec<usize>,
}

impl<'a> Document<'a> {
    pub fn new(origin: &'a str, text: &'a str) -> Self {
        Self {
            origin,
            text,
            line_ends: text.match_indices('\n').map(|(at, _)| at).collect(),
        }
    }

    pub fn error(&self, offset: usize, message: impl Display) -> ConfigError {
        let line = self.line(offset);
        ConfigError(format!("{}:{line}: {message}", self.origin))
    }

    pub fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        let offset = error.span().map_or(0, |span| span.start);
        let line = self.text.lines().nth(self.line(offset) - 1).unwrap_or("");
        let fix = if line.contains(['“', '”', '‘', '’', '„']) {
            "replace the curly quotes with straight ones"
        } else if line.contains(|c: char| c == '\u{200b}' || c.is_whitespace() && !c.is_ascii()) {
            "replace the no-break or invisible space with a plain one"
        } else if error.message().contains("duplicate") {
            "set each field once, and start each limit with [[limits]], each client with [[clients]]"
        } else {
            "write TOML, such as [[limits]] or rate = \"100/minute\""
        };
        self.error(offset, format_args!("{}: {fix}", error.message()))
    }

    fn line(&self, offset: usize) -> usize {
        let before = self.line_ends.partition_point(|&end| end < offset);
        (before + 1).min(self.line_ends.len().max(1))
    }
}

pub struct Table<'a> {
    document: &'a Document<'a>,
    fields: &'a DeTable<'a>,
    offset: usize,
}

impl<'a> Table<'a> {
    pub fn new(document: &'a Document<'a>, fields: &'a DeTable<'a>, offset: usize) -> Self {
        Self {
            document,
            fields,
            offset,
        }
    }

    pub fn deny_unknown_fields(self, known: &[&str]) -> Result<Self, ConfigError> {
        let mut names = self.fields.keys().map(|name| name.get_ref().as_ref());
        let Some(unknown) = names.find(|name| !known.contains(name)) else {
            return Ok(self);
        };
        let fix = match unknown {
            "inline_limits" => "move it to the top of the file, above every table".into(),
            _ => format!("remove it, or use one of {}", known.join(", ")),
        };
        let message = format!("unknown field {}: {fix}", Quoted(unknown));
        Err(self.error(unknown, message))
    }

    pub fn line(&self) -> usize {
        self.document.line(self.offset)
    }

    /// Returns an error that points at the field's line, or at the table's if the field is absent.
    pub fn error(&self, name: &str, message: impl Display) -> ConfigError {
        let field = self.fields.get(name);
        let offset = field.map_or(self.offset, |value| value.span().start);
        self.document.error(offset, message)
    }

    /// Like [`Self::error`], but points at one entry if the field is an array.
    pub fn entry_error(&self, name: &str, index: usize, message: impl Display) -> ConfigError {
        let entries = (self.fields.get(name)).and_then(|value| value.get_ref().as_array());
        match entries.and_then(|entries| entries.get(index)) {
            Some(entry) => self.document.error(entry.span().start, message),
            None => self.error(name, message),
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.fields.contains_key(name)
    }

    /// Reads an optional field. If `read` returns `None`, the error suggests writing it like
    /// `example`.
    pub fn field<T>(
        &self,
        name: &str,
        example: &str,
        read: impl FnOnce(&'a DeValue<'a>) -> Option<T>,
    ) -> Result<Option<T>, ConfigError> {
        let Some(value) = self.fields.get(name) else {
            return Ok(None);
        };
        let wrong_type = || {
            let kind = value.get_ref().type_str();
            let message = format!("{name} cannot be this {kind}: write it like {example}");
            self.error(name, message)
        };
        read(value.get_ref()).map(Some).ok_or_else(wrong_type)
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>, ConfigError> {
        self.field(name, "true or false, with no quotes", DeValue::as_bool)
    }

    pub fn text(&self, name: &str) -> Result<Option<&'a str>, ConfigError> {
        self.field(name, "\"text\", in quotes", DeValue::as_str)
    }

    /// Reads a required name or pattern.
    pub fn name(&self, name: &str, example: &str) -> Result<&'a str, ConfigError> {
        let missing = || self.error(name, format!("{name} is missing: add {name} = {example:?}"));
        let text = self.text(name)?.ok_or_else(missing)?;
        self.check_name(name, text)?;
        Ok(text)
    }

    pub fn names(&self, name: &str) -> Result<Vec<String>, ConfigError> {
        let texts: Option<Vec<_>> = self.field(name, "[\"one\", \"another/*\"]", |value| {
            let entries = value.as_array()?.iter();
            entries.map(|entry| entry.get_ref().as_str()).collect()
        })?;
        let check = |text| self.check_name(name, text).map(|()| text.to_owned());
        texts.into_iter().flatten().map(check).collect()
    }

    pub fn tables(&self, name: &str) -> Result<Vec<Self>, ConfigError> {
        let example = format!("[[{name}]], with double brackets");
        let tables = self.field(name, &example, |value| {
            let entries = value.as_array()?.iter().map(|entry| {
                let fields = entry.get_ref().as_table()?;
                Some(Self::new(self.document, fields, entry.span().start))
            });
            entries.collect()
        })?;
        Ok(tables.unwrap_or_default())
    }

    fn check_name(&self, name: &str, text: &str) -> Result<(), ConfigError> {
        let problem = if !(1..=MAX_NAME_BYTES).contains(&text.len()) {
            format!("has {} bytes: use 1 to {MAX_NAME_BYTES}", text.len())
        } else if text.trim() != text {
            // Such a name would silently match nothing.
            format!("{} starts or ends with a space: remove it", Quoted(text))
        } else {
            return Ok(());
        };
        Err(self.error(name, format!("{name} {problem}")))
    }
}

/// Also accepts `20.0`, `1e+06` and `"20"`, which is how templates and spreadsheets write integers.
pub fn whole_number(value: &DeValue<'_>) -> Option<i64> {
    match value {
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix()).ok(),
        DeValue::Float(number) => {
            let number: f64 = number.as_str().parse().ok()?;
            (number.fract() == 0.0).then_some(number as i64)
        }
        other => other.as_str()?.trim().parse().ok(),
    }
}
