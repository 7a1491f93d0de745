//! Removes the blocks of deleted jobs and shrinks the file, in steps, so that writes go on between.

use rusqlite::{Connection, Result};

use super::reads::number;

/// This many blocks are usually 8 MiB or less.
const BLOCKS_PER_STEP: i64 = 128;
/// Each page that is freed may have another moved into its place. These are 2 MiB, which the
/// write-ahead log has room for even on a full disk.
const PAGES_PER_STEP: u64 = 512;

/// Does one step, and returns true if there may be more to do.
pub fn step(connection: &Connection) -> Result<bool> {
    if number(connection, "SELECT EXISTS (SELECT 1 FROM deleted)", [])? == 1 {
        return remove_blocks(connection).map(|()| true);
    }
    let free_pages = || number(connection, "PRAGMA freelist_count", []);
    let before = free_pages()?;
    if before > 0 {
        // The statement frees one page for each row that is read from it.
        connection.pragma(
            None,
            "incremental_vacuum",
            PAGES_PER_STEP as i64,
            |_| Ok(()),
        )?;
    }
    // A file that another program has rewritten may be unable to shrink.
    let has_shrunk = free_pages()? < before;
    if !has_shrunk {
        connection.query_one("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?;
    }
    Ok(has_shrunk)
}

fn remove_blocks(connection: &Connection) -> Result<()> {
    let transaction = connection.unchecked_transaction()?;
    // The cross join makes SQLite start from the deleted jobs, and not scan all blocks.
    transaction.execute(
        "DELETE FROM blocks WHERE rowid IN \
         (SELECT blocks.rowid FROM deleted CROSS JOIN blocks USING (job) LIMIT ?)",
        [BLOCKS_PER_STEP],
    )?;
    transaction.execute(
        "DELETE FROM deleted WHERE job IN (SELECT job FROM deleted ORDER BY job LIMIT ?) \
         AND NOT EXISTS (SELECT 1 FROM blocks WHERE blocks.job = deleted.job)",
        [BLOCKS_PER_STEP],
    )?;
    transaction.commit()
}
