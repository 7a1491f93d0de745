//! Items in their stored form. The server encodes them itself, so equal items have equal bytes
//! whichever client sent them.

use bytes::Bytes;
use prost::encoding;

use super::format::{self, LIST_FIELD, MAX_BLOCK_BYTES};
use crate::{
    fault::Fault,
    proto::Item,
    store::jobs::{Block, BlockKind, checksum},
};

/// Decoded items are much larger than empty ones are here, so their number is bounded too.
const MAX_BLOCK_ITEMS: u64 = 1024;

/// Collects items with consecutive indexes into blocks.
pub struct BlockBuilder {
    blocks: Vec<Block>,
    contents: Vec<u8>,
    /// The index of the first item in `contents`, and that of the next item.
    first: u64,
    next: u64,
}

impl BlockBuilder {
    pub fn starting_at(index: u64) -> Self {
        Self {
            blocks: Vec::new(),
            contents: Vec::new(),
            first: index,
            next: index,
        }
    }

    pub fn push(&mut self, item: &Item) {
        self.make_room(encoding::message::encoded_len(LIST_FIELD, item));
        encoding::message::encode(LIST_FIELD, item, &mut self.contents);
        self.next += 1;
    }

    /// Returns the blocks, and the index after the last item.
    pub fn finish(mut self) -> (Vec<Block>, u64) {
        self.end_block();
        (self.blocks, self.next)
    }

    fn make_room(&mut self, bytes: usize) {
        if self.contents.len() + bytes > MAX_BLOCK_BYTES
            || self.next - self.first == MAX_BLOCK_ITEMS
        {
            self.end_block();
        }
        // Growing only for the checksum would double the memory of a large item's block.
        self.contents.reserve(bytes + checksum::BYTES);
    }

    fn end_block(&mut self) {
        if self.next > self.first {
            self.blocks.push(Block {
                kind: BlockKind::Items,
                key: self.next - 1,
                value: checksum::append(std::mem::take(&mut self.contents)),
            });
            self.first = self.next;
        }
    }
}

/// Returns the index and the encoding of each of a block's items.
pub fn split(block: &Block) -> Result<Vec<(u64, Bytes)>, Fault> {
    let mut rest = checksum::verify(&block.value).ok_or_else(format::damaged)?;
    let mut items = Vec::new();
    while let [_field, after @ ..] = rest {
        rest = after;
        let length = prost::decode_length_delimiter(&mut rest).ok();
        let item = length.and_then(|length| rest.split_off(..length));
        items.push(block.value.slice_ref(item.ok_or_else(format::damaged)?));
    }
    let first = (block.key + 1).checked_sub(items.len() as u64);
    Ok((first.ok_or_else(format::damaged)?..).zip(items).collect())
}

/// Returns the blocks without the items below `index`.
pub fn from_index(blocks: &[Block], index: u64) -> Result<Vec<Block>, Fault> {
    let mut blocks = blocks[blocks.partition_point(|block| block.key < index)..].to_vec();
    if let Some(first) = blocks.first_mut() {
        let mut contents = Vec::new();
        for (_, item) in split(first)?.iter().filter(|(at, _)| *at >= index) {
            encoding::bytes::encode(LIST_FIELD, item, &mut contents);
        }
        first.value = checksum::append(contents);
    }
    Ok(blocks)
}
