//! Makes an item of a record, with the id and the claims that its fields give it.

use super::keys::Keys;
use crate::{
    cli::{
        fields::Field,
        input::{BadRecord, Format, Place, Record, within_line},
    },
    client::{Item, Text},
    fault::Quoted,
    wire::{
        json,
        sizes::{MAX_PAYLOAD_BYTES, MAX_STREAM_MESSAGE_BYTES},
    },
};

pub struct ItemBuilder {
    format: Format,
    /// The field that `--id` names.
    id: Option<String>,
    keys: Keys,
}

impl ItemBuilder {
    pub fn new(format: Format, id: Option<String>, keys: Keys) -> Self {
        Self { format, id, keys }
    }

    /// Returns an error for a malformed record. One that is only too long, or lacks a field, becomes
    /// an item that fails, and does not count as bad input in the exit code.
    pub fn build(&self, Record { place, text }: Record) -> Result<Item, String> {
        let too_long =
            |max_bytes| Item::invalid(format!("{place} is over {max_bytes} bytes: shorten it"));
        let text = match (text, self.format) {
            (Err(BadRecord::Malformed(problem)), _) => return Err(format!("{place} {problem}")),
            (Err(BadRecord::TooLong), Format::Items) => {
                return Ok(too_long(MAX_STREAM_MESSAGE_BYTES));
            }
            (Err(BadRecord::TooLong), _) => return Ok(too_long(MAX_PAYLOAD_BYTES)),
            (Ok(text), Format::Items) => return decode_item(place, &text),
            (Ok(text), _) => text,
        };
        let id = match self.id.as_ref().map(|name| id(name, &text)).transpose() {
            Ok(id) => id.unwrap_or_default(),
            Err(why) => return Ok(Item::invalid(format!("{place}: --id names {why}"))),
        };
        let item = match self.keys.item_claims(&text) {
            _ if text.len() > MAX_PAYLOAD_BYTES => too_long(MAX_PAYLOAD_BYTES),
            Ok(claims) => claims.into_iter().fold(Item::new(Text(text)), Item::claim),
            Err(why) => Item::invalid(format!("{place}: --key has {why}")),
        };
        Ok(item.id(id))
    }
}

/// `name` is a field's name, as it is or as a placeholder, or else its position.
fn id(name: &str, json: &str) -> Result<String, String> {
    let braced = name.strip_prefix('{').and_then(|it| it.strip_suffix('}'));
    let bare = braced.unwrap_or(name);
    let path = bare.strip_prefix('.').unwrap_or(bare);
    let found = (Field::Path(name.into()).find(json)).or_else(|_| match bare.parse() {
        Ok(position @ 1..) => Field::Position(position).find(json),
        _ => Field::Path(path.into()).find(json),
    });
    let id = found.and_then(|value| match value.text()? {
        id if id.is_empty() || value.is_null() => Err("that field is empty: fill it in".into()),
        id => Ok(id.into()),
    });
    id.map_err(|why| format!("{}, but {why}", Quoted(name)))
}

fn decode_item(place: Place, text: &str) -> Result<Item, String> {
    json::decode(text).map(Item::from_message).map_err(|error| {
        let reason = within_line(&error);
        let sample = r#"{"id": "a", "payload": {"text": "hello"}}"#;
        format!(
            "{place} is not an Item ({reason}): write one like {sample}, or pass --json in place of --jsonl for any JSON"
        )
    })
}
