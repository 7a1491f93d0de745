//! The size of a page, for every call that lists.

pub const DEFAULT_PAGE_SIZE: usize = 100;
/// A page of this many buckets, with the longest keys and the most limits, takes under 4 MiB.
const MAX_PAGE_SIZE: usize = 1000;

pub fn page_size(requested: u32) -> usize {
    match requested {
        0 => DEFAULT_PAGE_SIZE,
        size => MAX_PAGE_SIZE.min(size as usize),
    }
}
