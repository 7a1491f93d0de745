//! The configuration file: limits, and the clients that may call.

mod clients;
mod envoy_keys;
mod error;
mod limits;
mod rate;
mod sources;
#[cfg(test)]
mod tests;
mod toml_fields;

use std::path::Path;

pub use clients::{Client, Scope, TokenDigest};
pub use envoy_keys::escaping_warning;
pub use error::ConfigError;
pub use sources::Sources;
use toml::de::DeTable;
use toml_fields::{Document, Table};

use crate::{fault::Quoted, limiter::ConfiguredLimit, text};

/// A validated configuration.
#[derive(Debug)]
pub struct Settings {
    pub inline_limits: bool,
    pub limits: Vec<ConfiguredLimit>,
    pub clients: Vec<Client>,
    /// Messages about settings that are valid, but are probably mistakes.
    pub warnings: Vec<String>,
}

impl Settings {
    /// Loads a file, and records in `sources` every file that the result depends on.
    pub fn load(path: &Path, sources: &mut Sources) -> Result<Self, ConfigError> {
        let origin = path.display().to_string();
        let text = sources.read_text(path);
        let text = text.map_err(|error| ConfigError(format!("{origin}: {error}")))?;
        let folder = path.parent().unwrap_or(path);
        Self::parse(&Document::new(&origin, &text), folder, sources)
    }

    /// Parses TOML text. Paths in it are relative to the working directory.
    pub fn from_text(raw: &str, sources: &mut Sources) -> Result<Self, ConfigError> {
        const ORIGIN: &str = "the configuration";
        let text = text::decode(raw.as_bytes());
        let text = text.map_err(|error| ConfigError(format!("{ORIGIN}: {error}")))?;
        Self::parse(&Document::new(ORIGIN, &text), Path::new(""), sources)
    }

    fn parse(
        document: &Document<'_>,
        folder: &Path,
        sources: &mut Sources,
    ) -> Result<Self, ConfigError> {
        // An empty file is rejected because it is usually an accident: the file is being
        // rewritten, or a mount has failed.
        if document.text.trim().is_empty() {
            let fix = "it is empty: add a [[limits]] table, or `inline_limits = true` for none";
            return Err(document.error(0, fix));
        }
        let parsed =
            DeTable::parse(document.text).map_err(|error| document.syntax_error(&error))?;
        let top = Table::new(document, parsed.get_ref(), 0).deny_unknown_fields(&[
            "inline_limits",
            "limits",
            "clients",
        ])?;
        let mut warnings = Vec::new();
        let inline_limits = top.flag("inline_limits")?.unwrap_or(true);
        let limits = limits::read(top.tables("limits")?, &mut warnings)?;
        let clients = clients::read(top.tables("clients")?, folder, sources, &mut warnings)?;
        for client in &clients {
            let messages = (client.keys.sources().iter()).filter_map(|key| escaping_warning(key));
            let name = Quoted(&client.name);
            warnings.extend(messages.map(|message| format!("the client {name}: {message}")));
        }
        Ok(Self {
            inline_limits,
            limits,
            clients,
            warnings,
        })
    }
}
