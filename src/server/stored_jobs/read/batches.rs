//! Finds the results that come after a cursor.

use hashbrown::{HashMap, HashSet};

use super::cursor::Cursor;
use crate::{
    fault::{Fault, Reason},
    proto::{ItemResult, item_result::Outcome},
    server::stored_jobs::{
        format::{self, ResultBlock},
        job::Job,
        page::{PAGE_ITEMS, page_of},
        store::Store,
    },
    store::jobs::{Block, BlockKind, BlockQuery},
};

/// A batch ends with the block that brings it to this size. With the largest block it is still under
/// 4 MiB, and decoding it holds up its thread for about a millisecond.
const BATCH_BYTES: usize = 64 * 1024;
/// These bound one read of the store, for when blocks are small or failures have been dropped.
const MAX_BLOCKS: u64 = 1024;
const MAX_PAGES: u64 = 8;

/// Returns the next results among those that `job` counts, and the cursor after them. The cursor is
/// unchanged if there are no more.
pub async fn next_batch(
    store: &Store,
    job: &Job,
    cursor: Cursor,
) -> Result<(Vec<ItemResult>, Cursor), Fault> {
    let batch = find_batch(store, job, cursor).await;
    if batch
        .as_ref()
        .is_err_and(|it| it.reason == Reason::JobDamaged)
    {
        // A result also goes missing when its job has just been deleted, or its item retried.
        cursor.check(&store.reload(&job.key).await?)?;
    }
    batch
}

async fn find_batch(
    store: &Store,
    job: &Job,
    cursor: Cursor,
) -> Result<(Vec<ItemResult>, Cursor), Fault> {
    match cursor {
        Cursor::Unordered { block } => {
            let (results, block) = as_saved(store, job, block).await?;
            Ok((results, Cursor::Unordered { block }))
        }
        Cursor::Ordered { index, retry_round } => {
            let results = by_index(store, job, index).await?;
            let index = index + results.len() as u64;
            Ok((results, Cursor::Ordered { index, retry_round }))
        }
    }
}

async fn as_saved(store: &Store, job: &Job, first: u64) -> Result<(Vec<ItemResult>, u64), Fault> {
    let end = job.progress.result_blocks.min(first + MAX_BLOCKS);
    let blocks = read_blocks(store, job, (first..end).collect()).await?;
    let mut results = Vec::new();
    for block in &blocks {
        let keeps_failures = block.key >= job.progress.failures_dropped_below;
        let is_kept =
            |it: &ItemResult| keeps_failures || matches!(it.outcome, Some(Outcome::Value(_)));
        results.extend(decode(block)?.filter(is_kept));
    }
    Ok((results, first + blocks.len() as u64))
}

async fn by_index(store: &Store, job: &Job, first: u64) -> Result<Vec<ItemResult>, Fault> {
    let numbers = page_of(first)..page_of(first) + MAX_PAGES;
    let indexes = first..job.input.received.min(numbers.end * PAGE_ITEMS);
    let pages = store.pages(job, numbers).await?;
    let block_of = |index| {
        let block =
            (pages.get(&page_of(index))?).block_of(index, job.progress.failures_dropped_below)?;
        // A page may be newer than `job`.
        (block < job.progress.result_blocks).then_some((index, block))
    };
    let located: Vec<_> = indexes.clone().map_while(block_of).collect();
    if located.is_empty() && !indexes.is_empty() && !job.has_unfinished_items() {
        return Err(format::damaged());
    }

    let mut seen = HashSet::new();
    let keys = located.iter().map(|&(_, block)| block);
    let keys = keys.filter(|&block| seen.insert(block)).collect();
    let mut found = HashMap::new();
    for block in read_blocks(store, job, keys).await? {
        found.extend(decode(&block)?.map(|result| ((result.index(), block.key), result)));
    }
    let results: Vec<_> = located.iter().map_while(|at| found.remove(at)).collect();
    match results.is_empty() && !located.is_empty() {
        true => Err(format::damaged()),
        false => Ok(results),
    }
}

/// Reads the first few of these blocks, all of which must exist.
async fn read_blocks(store: &Store, job: &Job, keys: Vec<u64>) -> Result<Vec<Block>, Fault> {
    if keys.is_empty() {
        return Ok(Vec::new());
    }
    let query = BlockQuery::Keys(BlockKind::Results, keys.clone());
    let blocks = store.read(&job.key, query, BATCH_BYTES).await?;
    match !blocks.is_empty() && blocks.iter().zip(keys).all(|(block, key)| block.key == key) {
        true => Ok(blocks),
        false => Err(format::damaged()),
    }
}

fn decode(block: &Block) -> Result<impl Iterator<Item = ItemResult> + use<>, Fault> {
    let ResultBlock { results } = format::decode(&block.value)?;
    Ok(results.into_iter())
}
