//! The fuzzer's targets. Under `--cfg fuzzing` they are part of the crate, to reach its parsers.

mod notation;
mod patterns;
mod provider;
mod settings;
mod state_file;
mod syntax;
mod wire;

use crate::cli::fuzzing as map;

/// Returns the target with this name. A target panics if a parser mishandles its input.
pub fn target(name: &str) -> Option<fn(&[u8])> {
    Some(match name {
        "rate" => |bytes| as_text(bytes, syntax::rate),
        "duration" => |bytes| as_text(bytes, syntax::duration),
        "notation" => |bytes| as_text(bytes, notation::limits),
        "patterns" => |bytes| as_text(bytes, patterns::best),
        "state-file" => state_file::read,
        "map-input" => map::input,
        "map-records" => map::records,
        "map-resume" => map::resume,
        "config" => |bytes| as_text(bytes, settings::config),
        "store-url" => |bytes| as_text(bytes, settings::store_url),
        "provider" => |bytes| as_text(bytes, provider::response),
        "wire" => wire::decode,
        _ => return None,
    })
}

fn as_text(bytes: &[u8], check: fn(&str)) {
    if let Ok(text) = str::from_utf8(bytes) {
        check(text);
    }
}
