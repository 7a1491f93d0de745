//! Notices a pattern that is meant for Envoy's descriptors, and whether it is escaped as their keys are.
//!
//! Other callers' keys can have any form, so this is a guess, and never more than a warning.

use crate::fault::Quoted;

/// Returns a warning if the pattern starts like `DOMAIN/KEY=VALUE`, and a value in it has a `/`, `=`
/// or `%` that a descriptor's key would have in escaped form.
pub fn escaping_warning(pattern: &str) -> Option<String> {
    let escaped = escape_values(pattern).filter(|escaped| escaped != pattern)?;
    Some(format!(
        "{} will not match the Envoy descriptors that it seems to name, as their values are \
         escaped: if it is for Envoy, write {}",
        Quoted(pattern),
        Quoted(&escaped)
    ))
}

/// Returns true if the pattern starts like `DOMAIN/KEY=VALUE`.
pub fn names_descriptors(pattern: &str) -> bool {
    escape_values(pattern).is_some()
}

/// Returns `None` if the pattern does not look like a descriptor's key.
fn escape_values(pattern: &str) -> Option<String> {
    let (head, values) = pattern.split_once('=')?;
    // A star can stand for the domain, and for any number of entries.
    let parts = head.split('/').filter(|part| !part.contains('*')).count();
    if parts > 2 || parts < 2 && !head.contains('*') {
        return None;
    }
    let mut escaped = format!("{head}=");
    let mut segments = values.split('/');
    let first = segments.next()?;
    push_value(&mut escaped, first);
    // A value that is empty before its first slash is most likely a path.
    let mut is_path = first.is_empty();
    for segment in segments {
        match segment.split_once('=') {
            // A question mark shows that the equals sign belongs to a URL's query.
            Some((key, value)) if !key.is_empty() && !key.contains('?') => {
                escaped.extend(["/", key, "="]);
                push_value(&mut escaped, value);
                is_path = value.is_empty();
            }
            // This star stands for further entries.
            None if segment.contains('*') && !is_path => {
                escaped.extend(["/", segment]);
            }
            _ => {
                escaped.push_str("%2F");
                push_value(&mut escaped, segment);
            }
        }
    }
    Some(escaped)
}

fn push_value(escaped: &mut String, mut value: &str) {
    // After a star, an equals sign may start the value of a later entry.
    let mut follows_star = false;
    while let Some(character) = value.chars().next() {
        let mut length = character.len_utf8();
        match character {
            '=' if !follows_star => escaped.push_str("%3D"),
            '%' => match value.get(..3).filter(|start| is_escape(start)) {
                Some(escape) => {
                    escaped.push_str(&escape.to_ascii_uppercase());
                    length = escape.len();
                }
                None if value.chars().take(3).any(|next| next == '*') => escaped.push('%'),
                None => escaped.push_str("%25"),
            },
            plain => escaped.push(plain),
        }
        follows_star = character == '*' || follows_star && character != '=';
        value = &value[length..];
    }
}

/// Descriptors' keys escape only the separators, the percent sign, and bytes that are not UTF-8.
fn is_escape(text: &str) -> bool {
    u8::from_str_radix(&text[1..], 16).is_ok_and(|byte| b"%/=".contains(&byte) || !byte.is_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn separators_in_values_are_escaped() {
        for (written, expected) in [
            ("rl/PATH=/productpage", "rl/PATH=%2Fproductpage"),
            ("rl/path=/", "rl/path=%2F"),
            ("rl/path=/*", "rl/path=%2F*"),
            ("rl/path=/api/*", "rl/path=%2Fapi%2F*"),
            ("rl/path=*/login", "rl/path=*%2Flogin"),
            ("rl/path=/a/b/method=GET", "rl/path=%2Fa%2Fb/method=GET"),
            ("rl/user=*/path=/find?q=*", "rl/user=*/path=%2Ffind?q%3D*"),
            ("*/path=/é", "*/path=%2Fé"),
            ("rl/*/type=text/html", "rl/*/type=text%2Fhtml"),
            ("rl/id=YQ==", "rl/id=YQ%3D%3D"),
            ("rl/path=%2fa%20b", "rl/path=%2Fa%2520b"),
            ("rl/share=5%", "rl/share=5%25"),
        ] {
            assert_eq!(escape_values(written).unwrap(), expected);
        }
    }

    #[test]
    fn patterns_that_can_match_and_other_callers_keys_get_no_warning() {
        for pattern in [
            "user/*",
            "a=b/c",
            "host/example.com/find?q=a/b",
            "rl/user=*",
            "rl/user=ada/*",
            "rl/user=*/path=%2Flogin",
            "rl/path=%2Flogin/*",
            "rl/blank=/user=a%FF%25",
            "rl/user=*path=%2*",
        ] {
            assert_eq!(escaping_warning(pattern), None, "{pattern}");
        }
    }
}
