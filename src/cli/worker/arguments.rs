//! A command's arguments, and their values for one task.

use std::ffi::OsString;

use crate::cli::template::{Syntax, Template};

/// This ends every error that a placeholder causes.
pub const AS_TYPED: &str = "or add --no-placeholders to pass braces as typed";

pub struct Arguments(Vec<Argument>);

enum Argument {
    Literal(OsString),
    Template(Template),
}

impl Arguments {
    pub fn parse(typed: &[OsString], syntax: Syntax) -> Self {
        let parse =
            |typed: &OsString| match typed.to_str().map(|text| Template::parse(text, syntax)) {
                Some(template) if !template.is_literal() => Argument::Template(template),
                _ => Argument::Literal(typed.clone()),
            };
        Self(typed.iter().map(parse).collect())
    }

    /// Returns the arguments for a payload, or the reason why it cannot be used.
    pub fn fill(&self, payload: &[u8]) -> Result<Vec<OsString>, String> {
        let fill = |argument: &Argument| match argument {
            Argument::Literal(text) => Ok(text.clone()),
            Argument::Template(template) => fill(template, payload),
        };
        self.0.iter().map(fill).collect()
    }
}

fn fill(template: &Template, payload: &[u8]) -> Result<OsString, String> {
    let unusable = |problem| {
        format!("the item {problem}, so it cannot be an argument: read it from stdin, {AS_TYPED}")
    };
    let text = str::from_utf8(payload).map_err(|_| unusable("is not UTF-8"))?;
    let filled = (template.fill(text))
        .map_err(|why| format!("the command has {why}: correct one of them, {AS_TYPED}"))?;
    match filled.contains('\0') {
        true => Err(unusable("contains a NUL byte")),
        false => Ok(filled.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unusable_payload_is_rejected_with_the_reason() {
        let syntax = Syntax {
            whole: true,
            positions: true,
            names: false,
        };
        let fill =
            |argument: &str, payload| Arguments::parse(&[argument.into()], syntax).fill(payload);
        for (argument, payload, reason) in [
            ("{1}", &b"plain"[..], "not a JSON array"),
            ("{}", b"\xFF", "not UTF-8"),
            ("{}", b"a\0b", "NUL"),
            ("{1}", br#"["\u0000"]"#, "NUL"),
        ] {
            let error = fill(argument, payload).unwrap_err();
            assert!(
                error.contains(reason) && error.ends_with(AS_TYPED),
                "{error}"
            );
        }
        assert_eq!(fill("{{.Id}}", b"\xFF").unwrap(), ["{{.Id}}"]);
    }
}
