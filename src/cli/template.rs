//! Text with the placeholders `{}`, `{1}` and `{.name}`. It is parsed once, before any item is seen,
//! so an item's text is never scanned for more placeholders.

use super::fields::{Field, Value};

/// Which placeholders are replaced. The others stay as they are.
#[derive(Clone, Copy)]
pub struct Syntax {
    /// `{}`
    pub whole: bool,
    /// `{1}`
    pub positions: bool,
    /// `{.name}`
    pub names: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Template(Vec<Segment>);

#[derive(Debug, Clone, PartialEq)]
struct Segment {
    typed: String,
    meaning: Meaning,
}

#[derive(Debug, Clone, PartialEq)]
enum Meaning {
    Literal,
    Whole,
    Field(Field),
}

impl Template {
    pub fn parse(mut text: &str, syntax: Syntax) -> Self {
        let mut segments: Vec<Segment> = Vec::new();
        while let Some(first) = text.chars().next() {
            let (length, meaning) =
                placeholder(text, syntax).unwrap_or((first.len_utf8(), Meaning::Literal));
            let (typed, rest) = text.split_at(length);
            match segments.last_mut() {
                Some(last) if last.meaning == meaning && meaning == Meaning::Literal => {
                    last.typed += typed;
                }
                _ => segments.push(Segment {
                    typed: typed.into(),
                    meaning,
                }),
            }
            text = rest;
        }
        Self(segments)
    }

    /// Returns whether text has a `{.name}`, outside the double braces of docker's formats.
    pub fn has_named_field(text: &str) -> bool {
        let syntax = Syntax {
            whole: false,
            positions: false,
            names: true,
        };
        !text.contains("{{") && !Self::parse(text, syntax).is_literal()
    }

    pub fn is_literal(&self) -> bool {
        (self.0.iter()).all(|segment| segment.meaning == Meaning::Literal)
    }

    /// Returns the text before the first placeholder, and the text after the last.
    pub fn literal_ends(&self) -> [&str; 2] {
        [self.0.first(), self.0.last()].map(|end| {
            let literal = end.filter(|segment| segment.meaning == Meaning::Literal);
            literal.map_or("", |segment| &segment.typed)
        })
    }

    /// Returns the field if the text is nothing but its placeholder.
    pub fn as_field(&self) -> Option<&Field> {
        match &self.0[..] {
            [
                Segment {
                    meaning: Meaning::Field(field),
                    ..
                },
            ] => Some(field),
            _ => None,
        }
    }

    /// Replaces the placeholders. An error continues a sentence such as "the command has".
    pub fn fill(&self, item: &str) -> Result<String, String> {
        let mut filled = String::new();
        for Segment { typed, meaning } in &self.0 {
            match meaning {
                Meaning::Literal => filled += typed,
                Meaning::Whole => filled += item,
                Meaning::Field(field) => {
                    let text = field.find(item).and_then(Value::text);
                    filled += &text.map_err(|why| format!("{typed}, but {why}"))?;
                }
            }
        }
        Ok(filled)
    }
}

/// Returns the length and the meaning of the placeholder that `text` starts with, if any.
fn placeholder(text: &str, syntax: Syntax) -> Option<(usize, Meaning)> {
    let rest = text.strip_prefix('{')?;
    let (inside, closing) = rest.split_at(rest.find(['{', '}'])?);
    let meaning = match inside.as_bytes() {
        _ if !closing.starts_with('}') => return None,
        [] if syntax.whole => Meaning::Whole,
        [b'.', _, ..] if syntax.names => Meaning::Field(Field::Path(inside[1..].into())),
        [b'1'..=b'9', digits @ ..] if syntax.positions && digits.iter().all(u8::is_ascii_digit) => {
            Meaning::Field(Field::Position(inside.parse().unwrap_or(usize::MAX)))
        }
        _ => return None,
    };
    Some((inside.len() + 2, meaning))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(text: &str, item: &str) -> Result<String, String> {
        let syntax = Syntax {
            whole: true,
            positions: true,
            names: true,
        };
        Template::parse(text, syntax).fill(item)
    }

    #[test]
    fn placeholders_are_filled_once() {
        let array = r#"["a \"{2}\"", 12345678901234567890123, {"k": null}]"#;
        let object = r#"{"z": "{.a} {}", "a": {"b": {"c": 1.50}}, "a.x": "dot", "né e": null}"#;
        for (text, item, filled) in [
            ("<{}|{}>", "{} $x", "<{} $x|{} $x>"),
            ("{1}+{2}", array, "a \"{2}\"+12345678901234567890123"),
            ("{{3}}", array, r#"{{"k": null}}"#),
            (
                "{print $1} {0} {1,2} {.} {",
                "",
                "{print $1} {0} {1,2} {.} {",
            ),
            ("{.z}|{1}|{3}", object, "{.a} {}|{.a} {}|dot"),
            ("{.a.b.c} {.a.b} {.a.x}", object, r#"1.50 {"c": 1.50} dot"#),
            (r#"{"k": {.né e}}"#, object, r#"{"k": null}"#),
        ] {
            assert_eq!(fill(text, item).unwrap(), filled);
        }
    }

    #[test]
    fn a_missing_field_is_reported_with_those_that_exist() {
        let object = r#"{"id": 1, "a": {"b": 2}}"#;
        for (text, item, error) in [
            ("{1}", "plain", "the item is not a JSON array or object"),
            ("{2}", "[1]", "the item's array ends at 1"),
            (
                "{99999999999999999999999}",
                "[1]",
                "the item's array ends at 1",
            ),
            ("{3}", object, r#"the item has only the fields "id", "a""#),
            ("{.Id}", object, r#"the item has only the fields "id", "a""#),
            ("{.a.c}", object, r#"the field "a" has only the fields "b""#),
            (
                "{.a.b.c}",
                object,
                r#"the field "a.b" is not a JSON object"#,
            ),
            ("{.a}", "[1]", "the item is not a JSON object"),
        ] {
            assert_eq!(fill(text, item), Err(format!("{text}, but {error}")));
        }
    }
}
