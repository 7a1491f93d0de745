//! Converts rows to JSON, by the names in the header.

use std::collections::HashSet;

use super::rows::{Row, is_blank};
use crate::{cli::input::record::wrong_encoding, fault::Quoted};

pub enum Columns {
    /// A column without a name must be empty, and is left out.
    Named(Vec<Option<String>>),
    /// The number of columns of a table that has no header.
    Unnamed(usize),
}

impl Columns {
    pub fn named(header: &Row, first_row: Option<&Row>, encoding: &str) -> Result<Self, String> {
        let line = header.line;
        let texts = decode(header, encoding).map_err(|problem| format!("line {line} {problem}"))?;
        let mut seen = HashSet::new();
        let mut names = texts.iter().map(|name| name.trim());
        if let Some(name) = names.find(|name| !name.is_empty() && !seen.insert(*name)) {
            return Err(format!(
                "line {line} names two columns {}: rename one, or pass --no-header if it is not a header",
                Quoted(name)
            ));
        }
        // pandas and R write their row labels in a first column that has no name.
        let has_labels = first_row.is_some_and(|row| !is_blank(&row.fields[0]));
        let name = |(column, text): (usize, &&str)| {
            let is_kept = !text.trim().is_empty() || (column == 0 && has_labels);
            is_kept.then(|| text.trim().to_owned())
        };
        Ok(Self::Named(texts.iter().enumerate().map(name).collect()))
    }

    /// An error continues a sentence that starts with the row's line.
    pub fn to_json(&self, row: &Row, encoding: &str) -> Result<String, String> {
        let fields = decode(row, encoding)?;
        match self {
            Self::Named(names) => object(names, &fields),
            Self::Unnamed(width) if *width == fields.len() => Ok(json(&fields)),
            Self::Unnamed(width) => Err(wrong_width(fields.len(), "the first row", *width)),
        }
    }
}

fn object(names: &[Option<String>], fields: &[&str]) -> Result<String, String> {
    let required = (names.iter().rposition(Option::is_some)).map_or(0, |last| last + 1);
    if !(required..=names.len()).contains(&fields.len()) {
        return Err(wrong_width(fields.len(), "the header", names.len()));
    }
    let (mut members, mut is_header) = (Vec::new(), required > 1);
    for (column, (name, field)) in (1..).zip(names.iter().zip(fields)) {
        match name {
            Some(name) => {
                is_header &= name == field.trim();
                members.push(format!("{}:{}", json(name), json(field)));
            }
            None if field.trim().is_empty() => {}
            None => {
                return Err(format!(
                    "has a value in column {column}, which the header does not name: name the column, or delete the value"
                ));
            }
        }
    }
    match is_header {
        true => Err("repeats the header: delete it".into()),
        false => Ok(format!("{{{}}}", members.join(","))),
    }
}

fn decode<'a>(row: &'a Row, encoding: &str) -> Result<Vec<&'a str>, String> {
    let fields = row.fields.iter().map(|field| str::from_utf8(field));
    (fields.collect::<Result<_, _>>()).map_err(|_| wrong_encoding(encoding))
}

fn json(strings: &impl serde::Serialize) -> String {
    serde_json::to_string(strings).expect("strings can always be written as JSON")
}

fn wrong_width(width: usize, reference: &str, expected: usize) -> String {
    let fix = match width > expected {
        true => "put quotes around a field that contains the separator",
        false => "add the missing separators, or put quotes around a field that spans lines",
    };
    let fields = count_fields(width);
    format!("has {fields}, but {reference} has {expected}: {fix}")
}

pub fn count_fields(count: usize) -> String {
    match count {
        1 => "1 field".into(),
        _ => format!("{count} fields"),
    }
}
