//! Reads a job's items that have no result, and knows which of them the dispatcher has.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use prost::Message;

use crate::{
    fault::Fault,
    proto::Item,
    server::stored_jobs::{
        format, items,
        job::Job,
        page::{PAGE_ITEMS, Page, page_of},
        store::Store,
    },
    store::jobs::BlockQuery,
};

/// One step looks at this many pages, and reads about this many bytes of items.
const MAX_PAGES: u64 = 32;
const MAX_BYTES: usize = 512 * 1024;
/// This is half of the default window, so the dispatcher has items left while more are read.
const MAX_ITEMS: usize = 2048;
/// An item takes about this much more memory in the dispatcher than it has bytes.
const ITEM_OVERHEAD_BYTES: usize = 128;

pub struct Feeder {
    /// The index of the next item to look at.
    next: u64,
    /// The pages that have items in the dispatcher, so there is at most one for each such item.
    open: BTreeMap<u64, OpenPage>,
}

pub struct NextItems {
    pub items: Vec<(u64, Item)>,
    pages: HashMap<u64, Page>,
    /// The index up to which items were looked for.
    end: u64,
}

struct OpenPage {
    /// This is the same as in the store.
    page: Page,
    is_dispatched: [bool; PAGE_ITEMS as usize],
}

impl Feeder {
    pub fn new(job: &Job) -> Self {
        Self {
            next: job.progress.finished_below,
            open: BTreeMap::new(),
        }
    }

    /// Goes back to the items whose results `retry_failed` has dropped.
    pub fn rewind(&mut self, job: &Job) {
        self.next = job.progress.finished_below;
    }

    pub fn has_more(&self, job: &Job) -> bool {
        self.next < job.input.received
    }

    pub fn has_dispatched_items(&self) -> bool {
        !self.open.is_empty()
    }

    /// Returns an index below which every item has a result.
    pub fn finished_below(&self) -> u64 {
        let first_open = self.open.keys().next().map(|page| page * PAGE_ITEMS);
        first_open.unwrap_or(self.next).min(self.next)
    }

    /// Returns the page of items that have been dispatched.
    pub fn page(&self, number: u64) -> Option<&Page> {
        self.open.get(&number).map(|open| &open.page)
    }

    /// Records that a page has been saved with the results of these items.
    pub fn on_saved(&mut self, number: u64, page: Page, indexes: &[u64]) {
        let Some(open) = self.open.get_mut(&number) else {
            return;
        };
        open.page = page;
        for index in indexes {
            open.is_dispatched[(index % PAGE_ITEMS) as usize] = false;
        }
        if !open.is_dispatched.contains(&true) {
            self.open.remove(&number);
        }
    }

    /// Returns the next items, which take up to about `max_bytes` unless there is only one. It may
    /// return none although there are more. The next call returns them again, unless they have been
    /// passed to [`Self::on_dispatched`].
    pub async fn next_items(
        &self,
        store: &Store,
        job: &Job,
        max_bytes: usize,
    ) -> Result<NextItems, Fault> {
        let numbers = page_of(self.next)..page_of(self.next) + MAX_PAGES;
        let end = job.input.received.min(numbers.end * PAGE_ITEMS);
        let closed = numbers.filter(|number| !self.open.contains_key(number));
        let pages = store.pages(job, closed).await?;

        let has_result = |page: &Page, index| {
            (page.block_of(index, job.progress.failures_dropped_below)).is_some()
        };
        let must_run = |&index: &u64| match self.open.get(&page_of(index)) {
            Some(open) => {
                !open.is_dispatched[(index % PAGE_ITEMS) as usize] && !has_result(&open.page, index)
            }
            None => !(pages.get(&page_of(index))).is_some_and(|page| has_result(page, index)),
        };
        let indexes: Vec<_> = (self.next..end)
            .filter(must_run)
            .take(MAX_ITEMS.min(1 + max_bytes / ITEM_OVERHEAD_BYTES))
            .collect();
        let items = read_items(store, job, &indexes, max_bytes).await?;
        Ok(NextItems { items, pages, end })
    }

    /// Records that the dispatcher is getting these items, and returns them.
    pub fn on_dispatched(&mut self, next: NextItems) -> Vec<(u64, Item)> {
        let NextItems {
            items,
            mut pages,
            end,
        } = next;
        self.next = items.last().map_or(end, |(index, _)| index + 1);
        for (index, _) in &items {
            let open = self
                .open
                .entry(page_of(*index))
                .or_insert_with_key(|number| OpenPage {
                    page: pages.remove(number).unwrap_or_default(),
                    is_dispatched: [false; _],
                });
            open.is_dispatched[(index % PAGE_ITEMS) as usize] = true;
        }
        items
    }
}

/// Reads the first few of the items with these indexes, and at least one.
async fn read_items(
    store: &Store,
    job: &Job,
    indexes: &[u64],
    max_bytes: usize,
) -> Result<Vec<(u64, Item)>, Fault> {
    let (Some(&first), Some(&last)) = (indexes.first(), indexes.last()) else {
        return Ok(Vec::new());
    };
    let (mut found, mut bytes) = (Vec::new(), 0);
    for block in (store.read(
        &job.key,
        BlockQuery::Items(first..last + 1),
        max_bytes.clamp(1, MAX_BYTES),
    ))
    .await?
    {
        for (index, encoded) in items::split(&block)? {
            if indexes.get(found.len()) == Some(&index) && bytes <= max_bytes {
                bytes += ITEM_OVERHEAD_BYTES + encoded.len();
                found.push((index, Item::decode(encoded).map_err(|_| format::damaged())?));
            }
        }
    }
    (!found.is_empty())
        .then_some(found)
        .ok_or_else(format::damaged)
}
