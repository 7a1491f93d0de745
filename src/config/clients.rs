//! Reads the `[[clients]]` tables.

use std::{
    fmt,
    hash::{Hash, Hasher},
    path::Path,
    sync::Arc,
};

use hashbrown::HashMap;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{
    ConfigError, Sources,
    toml_fields::{Table, whole_number},
};
use crate::{fault::Quoted, limiter::Patterns};

const TOKEN_FIELDS: [&str; 3] = ["token_env", "token_file", "token_sha256"];
/// A shorter token can be guessed.
const SAFE_TOKEN_BYTES: usize = 16;

#[derive(Debug, PartialEq)]
pub struct Client {
    pub name: String,
    pub token: TokenDigest,
    pub keys: Scope,
    pub submit: Scope,
    pub work: Scope,
    pub admin: bool,
    pub max_waiters: Option<usize>,
    pub max_jobs: Option<usize>,
    pub max_workers: Option<usize>,
}

/// The patterns of the keys or handlers that a client may use.
pub type Scope = Arc<Patterns>;

/// A token's SHA-256 digest, which is all that the server keeps. It is compared in constant time.
#[derive(Clone, Copy, Eq)]
pub struct TokenDigest([u8; 32]);

impl TokenDigest {
    pub fn of(token: &[u8]) -> Self {
        Self(Sha256::digest(token).into())
    }

    fn from_hex(text: &str) -> Option<Self> {
        let digit = |c: char| c.to_digit(16).map(|digit| digit as u8);
        let digits: Vec<u8> = text.chars().map(digit).collect::<Option<_>>()?;
        let digits: [u8; 64] = digits.try_into().ok()?;
        let byte = |at: usize| digits[2 * at] << 4 | digits[2 * at + 1];
        Some(Self(std::array::from_fn(byte)))
    }
}

impl PartialEq for TokenDigest {
    fn eq(&self, other: &Self) -> bool {
        // The comparison has a cost for each element, so it is given two and not 32.
        let halves =
            |digest: &Self| [0, 1].map(|at| u128::from_ne_bytes(digest.0.as_chunks().0[at]));
        halves(self).ct_eq(&halves(other)).into()
    }
}

impl Hash for TokenDigest {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl fmt::Debug for TokenDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TokenDigest")
    }
}

/// Two clients may share a name, which is useful while a token is replaced, but not a token.
pub fn read(
    tables: Vec<Table<'_>>,
    folder: &Path,
    sources: &mut Sources,
    warnings: &mut Vec<String>,
) -> Result<Vec<Client>, ConfigError> {
    let known = [
        &["name", "keys", "submit", "work", "admin"][..],
        &["max_waiters", "max_jobs", "max_workers"][..],
        &TOKEN_FIELDS[..],
    ]
    .concat();
    let mut lines = HashMap::new();
    let client = |table: Table<'_>| {
        let table = table.deny_unknown_fields(&known)?;
        let name = table.name("name", "crawler")?.into();
        let token = token(&table, folder, sources, warnings)?;
        if let Some(line) = lines.insert(token, table.line()) {
            let message = format!(
                "the client on line {line} has the same token: use a different token for each"
            );
            return Err(table.error("name", message));
        }
        let scope = |name| {
            let patterns = table.names(name)?;
            Ok(Patterns::new(patterns.iter().map(String::as_str)).into())
        };
        let bound = |name| {
            table.field(name, "100, a whole number of zero or more", |value| {
                whole_number(value)?.try_into().ok()
            })
        };
        Ok(Client {
            name,
            token,
            keys: scope("keys")?,
            submit: scope("submit")?,
            work: scope("work")?,
            admin: table.flag("admin")?.unwrap_or(false),
            max_waiters: bound("max_waiters")?,
            max_jobs: bound("max_jobs")?,
            max_workers: bound("max_workers")?,
        })
    };
    tables.into_iter().map(client).collect()
}

fn token(
    table: &Table<'_>,
    folder: &Path,
    sources: &mut Sources,
    warnings: &mut Vec<String>,
) -> Result<TokenDigest, ConfigError> {
    let mut present = TOKEN_FIELDS.into_iter().filter(|field| table.has(field));
    let (Some(field), None) = (present.next(), present.next()) else {
        let message = "a client has one token: set token_env, token_file or token_sha256";
        return Err(table.error("name", message));
    };
    let value = table.text(field)?.unwrap_or_default();
    // The value may be the token itself, pasted here by mistake. If it looks like one, errors
    // do not quote it.
    let subject = match value.len() >= SAFE_TOKEN_BYTES && value.chars().all(char::is_alphanumeric)
    {
        true => field.into(),
        false => format!("{field} {}", Quoted(value)),
    };
    let error = |problem: &str| table.error(field, format!("{subject}{problem}"));
    let token = match field {
        "token_env" if !value.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') => {
            let message = "token_env is not a variable's name: use one like \"CRAWLER_TOKEN\"";
            return Err(table.error(field, message));
        }
        "token_env" => std::env::var(value)
            .map_err(|_| error(" is not set: put the token in that environment variable"))?,
        "token_file" => sources
            .read_text(&folder.join(value))
            .map_err(|cause| error(&format!(": {cause}")))?,
        _ => {
            let message = "token_sha256 is not a token's digest: \
                           use the 64 hex digits from `printf %s \"$TOKEN\" | sha256sum`";
            return TokenDigest::from_hex(value.trim())
                .filter(|digest| ![&b""[..], b"\n"].map(TokenDigest::of).contains(digest))
                .ok_or_else(|| table.error(field, message));
        }
    };
    let token = token.trim();
    if token.is_empty() || token.contains(|c: char| c != ' ' && !c.is_ascii_graphic()) {
        return Err(error(
            " holds no token: put in one line of ASCII, as from `openssl rand -hex 32`",
        ));
    }
    if token.len() < SAFE_TOKEN_BYTES {
        let problem = " holds a short token: make a long one with `openssl rand -hex 32`";
        warnings.push(error(problem).to_string());
    }
    Ok(TokenDigest::of(token.as_bytes()))
}
