//! Lists the handlers that have workers, for a job whose own handler has none.

use crate::fault::Quoted;

/// A list is cut off near this size. Progress is sent every second, and an error's message is copied
/// into every aborted result and into a header.
const MAX_LIST_BYTES: usize = 1024;

/// Returns the first of the names, for a job's progress.
pub fn as_list<'a>(names: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut bytes = 0;
    let fits = |name: &&str| {
        let has_room = bytes < MAX_LIST_BYTES;
        bytes += name.len();
        has_room
    };
    names.take_while(fits).map(String::from).collect()
}

/// Returns the first of the names, for an error's message. Quotes and commas count towards its size.
pub fn as_text<'a>(names: impl Iterator<Item = &'a str>) -> String {
    let mut text = String::new();
    for name in names {
        text += if text.is_empty() { "" } else { ", " };
        if text.len() > MAX_LIST_BYTES {
            return text + "and more";
        }
        text += &Quoted(name).to_string();
    }
    if text.is_empty() { "none".into() } else { text }
}
