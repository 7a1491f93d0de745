//! Decodes requests in bounded memory.
//!
//! An empty claim takes two bytes on the wire and about a hundred in memory, so a small request
//! could decode into a huge one. To prevent that, a list that is far over its size limit is
//! truncated before decoding. It is still over the limit, so validation still rejects it. The items
//! or results of a stream message have no limit, so they are decoded one piece at a time.

use std::iter;

use bytes::{Buf, Bytes};
use prost::{
    DecodeError, Name,
    encoding::{self, DecodeContext, WireType},
};
use prost_reflect::{Kind, MessageDescriptor};

use super::schema::describe;

/// The number of list entries kept when a request, item or result is truncated. A valid one has far
/// fewer.
pub const MAX_KEPT_ENTRIES: usize = 16_384;
/// A message up to this size is decoded directly, because it takes about 8 MB at worst. That covers
/// nearly all messages, including a typical batch of a thousand requests.
pub const MAX_DIRECT_DECODE_BYTES: usize = 96_000;
/// A piece ends once it has this many items and claims, which take about 30 MB at worst.
const PIECE_ENTRIES: usize = 100_000;

/// A request type that the server can decode in bounded memory.
pub trait Incoming: Sized {
    fn read(buffer: impl Buf) -> Result<Self, DecodeError>;
}

impl<M: Name + Default> Incoming for M {
    fn read(mut buffer: impl Buf) -> Result<Self, DecodeError> {
        if buffer.remaining() <= MAX_DIRECT_DECODE_BYTES {
            return M::decode(buffer);
        }
        let bytes = buffer.copy_to_bytes(buffer.remaining());
        decode_truncated(fields(&bytes), &describe::<M>())
    }
}

/// A stream message that is decoded as several smaller messages, each with a part of its list. The
/// first piece also has all the other fields.
#[derive(Default)]
pub struct Pieces<M> {
    first: Option<M>,
    rest: Bytes,
}

impl<M: Name + Default> Incoming for Pieces<M> {
    fn read(mut buffer: impl Buf) -> Result<Self, DecodeError> {
        let mut pieces = Self::default();
        pieces.first = Some(if buffer.remaining() <= MAX_DIRECT_DECODE_BYTES {
            M::decode(buffer)?
        } else {
            pieces.rest = buffer.copy_to_bytes(buffer.remaining());
            let schema = describe::<M>();
            let list = list_tag(&schema);
            let others = fields(&pieces.rest).filter(|field| Some(field.tag) != list);
            pieces.fill(decode_truncated(others, &schema)?)?
        });
        Ok(pieces)
    }
}

impl<M: Name + Default> Pieces<M> {
    pub fn has_more(&self) -> bool {
        self.first.is_some() || !self.rest.is_empty()
    }

    pub fn take(&mut self) -> Result<M, DecodeError> {
        match self.first.take() {
            Some(first) => Ok(first),
            None => self.fill(M::default()),
        }
    }

    fn fill(&mut self, mut piece: M) -> Result<M, DecodeError> {
        let schema = describe::<M>();
        let list = list_tag(&schema);
        let (mut entries, mut taken) = (0, 0);
        for field in fields(&self.rest) {
            if Some(field.tag) == list {
                if entries >= PIECE_ENTRIES {
                    break;
                }
                let count = field.entries(&schema);
                entries += count;
                if count <= MAX_KEPT_ENTRIES {
                    piece.merge(field.whole)?;
                } else {
                    piece.merge(
                        &truncate(&mut iter::once(field), &schema, &mut { MAX_KEPT_ENTRIES })[..],
                    )?;
                }
            }
            taken += field.whole.len();
        }
        self.rest.advance(taken);
        Ok(piece)
    }
}

fn list_tag(schema: &MessageDescriptor) -> Option<u32> {
    let list = schema.fields().find(|field| field.is_list())?;
    Some(list.number())
}

#[derive(Clone, Copy)]
struct Field<'a> {
    tag: u32,
    /// The field's encoding, including its key and length.
    whole: &'a [u8],
    /// The field's contents if it is length-delimited, and otherwise empty.
    body: &'a [u8],
}

/// Splits an encoded message into its fields. Malformed bytes become a last field with tag 0, so
/// that prost rejects them later.
fn fields(mut bytes: &[u8]) -> impl Iterator<Item = Field<'_>> {
    iter::from_fn(move || {
        let field = first_field(bytes).unwrap_or(Field {
            tag: 0,
            whole: bytes,
            body: &[],
        });
        bytes = &bytes[field.whole.len()..];
        (!field.whole.is_empty()).then_some(field)
    })
}

fn first_field(bytes: &[u8]) -> Option<Field<'_>> {
    let mut rest = bytes;
    let (tag, wire_type) = encoding::decode_key(&mut rest).ok()?;
    let mut body = &[][..];
    if wire_type == WireType::LengthDelimited {
        let length = prost::decode_length_delimiter(&mut rest).ok()?;
        (body, rest) = rest.split_at_checked(length)?;
    } else {
        encoding::skip_field(wire_type, tag, &mut rest, DecodeContext::default()).ok()?;
    }
    let whole = &bytes[..bytes.len() - rest.len()];
    Some(Field { tag, whole, body })
}

impl Field<'_> {
    /// Returns whether the field is a list entry, and its schema if it is a non-empty message.
    fn shape(&self, parent: &MessageDescriptor) -> (bool, Option<MessageDescriptor>) {
        let Some(field) = parent.get_field(self.tag) else {
            return (false, None);
        };
        match field.kind() {
            Kind::Message(schema) if !self.body.is_empty() => (field.is_list(), Some(schema)),
            _ => (field.is_list(), None),
        }
    }

    /// Counts the list entries in this field at any depth, including the field itself.
    fn entries(&self, parent: &MessageDescriptor) -> usize {
        let (is_entry, schema) = self.shape(parent);
        let inside = |schema| fields(self.body).map(|one| one.entries(&schema)).sum();
        usize::from(is_entry) + schema.map_or(0, inside)
    }
}

fn decode_truncated<'a, M: Name + Default>(
    mut encoded: impl Iterator<Item = Field<'a>>,
    schema: &MessageDescriptor,
) -> Result<M, DecodeError> {
    M::decode(&truncate(&mut encoded, schema, &mut { MAX_KEPT_ENTRIES })[..])
}

/// Re-encodes the fields, keeping at most `room` list entries at any depth.
fn truncate<'a>(
    encoded: &mut dyn Iterator<Item = Field<'a>>,
    schema: &MessageDescriptor,
    room: &mut usize,
) -> Vec<u8> {
    let mut kept = Vec::new();
    for field in encoded {
        let (is_entry, inner) = field.shape(schema);
        match room.checked_sub(is_entry.into()) {
            Some(left) => *room = left,
            None => continue,
        }
        match inner {
            Some(inner) => {
                let body = truncate(&mut fields(field.body), &inner, room);
                encoding::bytes::encode(field.tag, &body, &mut kept);
            }
            None => kept.extend_from_slice(field.whole),
        }
    }
    kept
}

#[cfg(test)]
#[path = "../../fuzz/targets/wire.rs"]
mod fuzz_target;

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::proto::{
        BatchTryConsumeRequest, Claim, Item, JobSpec, MapJobsRequest, TryConsumeRequest,
    };

    type MapJobsPieces = Pieces<MapJobsRequest>;

    #[test]
    fn pieces_keep_every_item_in_order_and_the_first_has_the_job() {
        let item = |n: usize| Item {
            id: n.to_string(),
            claims: vec![Claim::default(); if n == 7 { 50_000 } else { n % 3 }],
            ..Item::default()
        };
        let mut items: Vec<_> = (0..60_000).map(item).collect();
        let job = Some(JobSpec::default());
        let mut bytes = MapJobsRequest {
            job: None,
            items: items.clone(),
        }
        .encode_to_vec();
        // Fields may come in any order.
        bytes.extend([0x0A, 0]);

        let mut pieces = MapJobsPieces::read(&bytes[..]).unwrap();
        let (first, second) = (pieces.take().unwrap(), pieces.take().unwrap());
        assert_eq!((first.job, second.job), (job, None));
        assert!(!pieces.has_more());
        items[7].claims.truncate(MAX_KEPT_ENTRIES - 1);
        assert!([first.items, second.items].concat() == items);
    }

    #[test]
    fn damaged_messages_decode_as_they_do_in_prost() {
        let claim = Claim {
            key: "k".into(),
            tokens: Some(300),
            ..Claim::default()
        };
        let claims = vec![claim, Claim::default()];
        let job = JobSpec {
            handler: "h".into(),
            claims: claims.clone(),
            ..JobSpec::default()
        };
        let item = Item {
            id: "a".into(),
            claims: claims.clone(),
            ..Item::default()
        };
        let requests = vec![
            TryConsumeRequest {
                claims,
                priority: -1,
                ..Default::default()
            };
            2
        ];
        let valid = [
            MapJobsRequest {
                job: Some(job),
                items: vec![item; 2],
            }
            .encode_to_vec(),
            BatchTryConsumeRequest { requests }.encode_to_vec(),
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..3000 {
            let mut input = valid[round % 2].repeat(rng.usize(1..3));
            for _ in 0..rng.usize(..4) {
                let at = rng.usize(..input.len());
                match rng.u8(..3) {
                    0 => input[at] ^= 1 << rng.u8(..8),
                    1 => input.insert(at, rng.u8(..)),
                    _ => input.truncate(at + 1),
                }
            }
            fuzz_target::decode(&input);
        }
    }

    #[test]
    fn repeats_of_a_field_share_one_entry_limit() {
        let job_with_a_claim = [0x0A, 2, 0x22, 0].repeat(50_000);
        let mut pieces = MapJobsPieces::read(&job_with_a_claim[..]).unwrap();
        let job = pieces.take().unwrap().job.unwrap();
        assert_eq!(job.claims.len(), MAX_KEPT_ENTRIES);
    }

    #[test]
    fn fields_after_a_truncated_list_are_still_decoded_or_rejected() {
        let with =
            |tail: &[u8]| TryConsumeRequest::read(&[&[0x0A, 0].repeat(50_000), tail].concat()[..]);
        let request = with(&[0x10, 6]).unwrap();
        assert_eq!(
            (request.claims.len(), request.priority),
            (MAX_KEPT_ENTRIES, 3)
        );
        for malformed in [&[0x0A, 9, 1][..], &[0x07], &[0xFF; 11]] {
            assert!(with(malformed).is_err(), "{malformed:?}");
        }
    }
}
