//! Reads a file or a pipe a block at a time, and converts it to UTF-8.

use std::io::{self, Read};

use encoding_rs::{DecoderResult, UTF_8};

use super::encoding::{Unmarked, detect};

const BLOCK_BYTES: usize = 64 * 1024;
/// The byte that replaces whatever is invalid in the source's encoding. It is never valid in UTF-8,
/// so only the line that contains it is then reported as malformed.
const MALFORMED: u8 = 0xFF;

/// A piece of the text, without the byte-order mark.
#[derive(Clone, Copy)]
pub struct Chunk<'a> {
    /// The bytes are not validated, and may start or end inside a character.
    pub utf8: &'a [u8],
    /// The name of the source's encoding.
    pub encoding: &'static str,
    pub is_last: bool,
}

pub struct Decoder<R> {
    source: R,
    block: Box<[u8]>,
    unmarked: Unmarked,
    /// The first bytes, until they show the encoding.
    start: Vec<u8>,
    decoder: Option<encoding_rs::Decoder>,
    utf8: Vec<u8>,
}

impl<R: Read> Decoder<R> {
    pub fn new(source: R, unmarked: Unmarked) -> Self {
        Self {
            source,
            block: vec![0; BLOCK_BYTES].into(),
            unmarked,
            start: Vec::new(),
            decoder: None,
            utf8: Vec::new(),
        }
    }

    /// Returns whatever the source has ready. It must not be called after the last chunk.
    pub fn read(&mut self) -> io::Result<Chunk<'_>> {
        loop {
            let count = match self.source.read(&mut self.block) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                count => count?,
            };
            let (mut raw, is_last) = (&self.block[..count], count == 0);
            let decoder = match &mut self.decoder {
                Some(decoder) => decoder,
                none => {
                    self.start.extend_from_slice(raw);
                    let Some((encoding, mark)) = detect(&self.start, self.unmarked, is_last)?
                    else {
                        continue;
                    };
                    raw = &self.start[mark..];
                    none.insert(encoding.new_decoder_without_bom_handling())
                }
            };
            self.utf8.clear();
            transcode(decoder, raw, is_last, &mut self.utf8);
            return Ok(Chunk {
                utf8: &self.utf8,
                encoding: decoder.encoding().name(),
                is_last,
            });
        }
    }
}

fn transcode(
    decoder: &mut encoding_rs::Decoder,
    mut raw: &[u8],
    is_last: bool,
    utf8: &mut Vec<u8>,
) {
    if decoder.encoding() == UTF_8 {
        return utf8.extend_from_slice(raw);
    }
    let mut piece = [0; 4096];
    loop {
        let (result, read, written) =
            decoder.decode_to_utf8_without_replacement(raw, &mut piece, is_last);
        utf8.extend_from_slice(&piece[..written]);
        raw = &raw[read..];
        match result {
            DecoderResult::InputEmpty => return,
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) => utf8.push(MALFORMED),
        }
    }
}
