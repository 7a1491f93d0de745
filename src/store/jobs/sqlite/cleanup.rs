//! Removes the blocks of deleted jobs and shrinks the file, in steps, so that writes are not blocked.

use rusqlite::{Connection, Result};

use super::{faults::is_full, reads::number, space::Space};

/// This many blocks are usually 8 MiB or less.
const BLOCKS_PER_STEP: i64 = 128;
/// On a full disk the write-ahead log cannot grow, so a step is tried again at these sizes.
const BLOCKS_ON_FULL_DISK: [i64; 3] = [BLOCKS_PER_STEP, 16, 2];
/// Each page that is freed may have another moved into its place. So a step that shrinks the file
/// writes about 2 MiB at most, which is half of the log's usual size.
const PAGES_PER_BLOCK: i64 = 4;

/// Does one step, and returns true if there may be more to do.
pub fn step(connection: &Connection, space: &Space) -> Result<bool> {
    let mut outcome = sized_step(connection, BLOCKS_PER_STEP);
    for blocks in BLOCKS_ON_FULL_DISK {
        if outcome.as_ref().is_err_and(is_full) {
            space.release_reserve();
            reuse_log(connection);
            outcome = sized_step(connection, blocks);
        }
    }
    if outcome == Ok(false) {
        space.fill_reserve();
    }
    outcome
}

/// Lets the next transaction overwrite the write-ahead log, which keeps its space. This waits for
/// the reads that still use the log.
pub fn reuse_log(connection: &Connection) {
    _ = connection.query_one("PRAGMA wal_checkpoint(RESTART)", [], |_| Ok(()));
}

fn sized_step(connection: &Connection, blocks: i64) -> Result<bool> {
    if number(connection, "SELECT EXISTS (SELECT 1 FROM deleted)", [])? == 1 {
        return remove_blocks(connection, blocks).map(|()| true);
    }
    let free_pages = || number(connection, "PRAGMA freelist_count", []);
    let before = free_pages()?;
    if before > 0 {
        // The statement frees one page for each row that is read from it.
        connection.pragma(None, "incremental_vacuum", blocks * PAGES_PER_BLOCK, |_| {
            Ok(())
        })?;
    }
    // A file that another program has rewritten may be unable to shrink.
    let has_shrunk = free_pages()? < before;
    if !has_shrunk {
        connection.query_one("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?;
    }
    Ok(has_shrunk)
}

fn remove_blocks(connection: &Connection, blocks: i64) -> Result<()> {
    let transaction = connection.unchecked_transaction()?;
    // The cross join makes SQLite start from the deleted jobs, and not scan all blocks.
    transaction.execute(
        "DELETE FROM blocks WHERE rowid IN \
         (SELECT blocks.rowid FROM deleted CROSS JOIN blocks USING (job) LIMIT ?)",
        [blocks],
    )?;
    transaction.execute(
        "DELETE FROM deleted WHERE job IN (SELECT job FROM deleted ORDER BY job LIMIT ?) \
         AND NOT EXISTS (SELECT 1 FROM blocks WHERE blocks.job = deleted.job)",
        [blocks],
    )?;
    transaction.commit()
}
