//! Every stored value ends with a CRC-32, because neither SQLite nor Redis notices a changed byte.

use bytes::Bytes;

pub const BYTES: usize = size_of::<u32>();

pub fn append(mut contents: Vec<u8>) -> Bytes {
    contents.extend(crc32fast::hash(&contents).to_le_bytes());
    contents.into()
}

/// Returns a value's contents, or `None` if it is damaged.
pub fn verify(value: &[u8]) -> Option<&[u8]> {
    let (contents, checksum) = value.split_last_chunk()?;
    (crc32fast::hash(contents) == u32::from_le_bytes(*checksum)).then_some(contents)
}
