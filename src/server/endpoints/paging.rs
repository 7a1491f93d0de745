//! The size of a page, for every call that lists.

use crate::wire::sizes::MAX_PAGE_SIZE;

pub const DEFAULT_PAGE_SIZE: usize = 100;

pub fn page_size(requested: u32) -> usize {
    match requested {
        0 => DEFAULT_PAGE_SIZE,
        size => size.min(MAX_PAGE_SIZE) as usize,
    }
}
