//! The one connection that writes. Changes that arrive during a commit share the next one, so many
//! jobs cost no more syncs than one.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;
use rusqlite::{Connection, Transaction, TransactionBehavior};
use tokio::{
    runtime::Handle,
    sync::{oneshot, watch},
};

use super::{
    cleanup,
    faults::{fault, is_full},
    space::Space,
    writes::Change,
};
use crate::{fault::Fault, store::jobs::storage::Written};

/// A transaction ends at this size, which is about that of the write-ahead log.
const MAX_TRANSACTION_BYTES: u64 = 4 << 20;

pub struct Writer {
    /// This is `None` once the file has been closed.
    file: Mutex<Option<WritableFile>>,
    queue: Mutex<Queue>,
    is_cleaning: watch::Sender<bool>,
    /// The runtime that outlives those of the callers.
    runtime: Handle,
}

struct WritableFile {
    connection: Connection,
    /// This is last, so that the connection closes before it.
    space: Space,
}

#[derive(Default)]
struct Queue {
    /// Each running job has at most one change here, and the callers' changes are bounded too.
    changes: VecDeque<Queued>,
    /// Whether a thread is emptying the queue.
    is_served: bool,
}

type Queued = (Change, oneshot::Sender<Result<Written, Fault>>);

impl Writer {
    /// Starts by finishing any cleanup that the last server left.
    pub fn start(connection: Connection, space: Space) -> Arc<Self> {
        let this = Arc::new(Self {
            file: Mutex::new(Some(WritableFile { connection, space })),
            queue: Mutex::default(),
            is_cleaning: watch::Sender::new(true),
            runtime: Handle::current(),
        });
        this.serve(&mut this.queue.lock());
        this
    }

    pub async fn apply(self: &Arc<Self>, change: Change) -> Result<Written, Fault> {
        let (sender, outcome) = oneshot::channel();
        {
            let mut queue = self.queue.lock();
            queue.changes.push_back((change, sender));
            self.serve(&mut queue);
        }
        outcome.await.map_err(|_| Fault::shutting_down())?
    }

    pub async fn cleanup_finished(&self) {
        _ = self.is_cleaning.subscribe().wait_for(|it| !it).await;
    }

    pub async fn close(self: &Arc<Self>) {
        let this = self.clone();
        let close = move || drop(this.file.lock().take());
        _ = self.runtime.spawn_blocking(close).await;
    }

    fn serve(self: &Arc<Self>, queue: &mut Queue) {
        if !std::mem::replace(&mut queue.is_served, true) {
            let this = self.clone();
            self.runtime.spawn_blocking(move || this.run());
        }
    }

    fn run(&self) {
        while let Some(batch) = self.next_batch() {
            let file = self.file.lock();
            let Some(file) = &*file else {
                self.is_cleaning.send_replace(false);
                continue;
            };
            self.commit(file, batch);
            if *self.is_cleaning.borrow() {
                let has_more = cleanup::step(&file.connection, &file.space);
                let has_more = has_more.unwrap_or_else(|error| {
                    tracing::warn!(%error, "cannot shrink the job store until the next deletion");
                    false
                });
                self.is_cleaning.send_replace(has_more);
            }
        }
    }

    /// Returns `None`, and marks the thread as stopped, if there is nothing to do.
    fn next_batch(&self) -> Option<Vec<Queued>> {
        let mut queue = self.queue.lock();
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes < MAX_TRANSACTION_BYTES
            && let Some(queued) = queue.changes.pop_front()
        {
            bytes += queued.0.bytes();
            batch.push(queued);
        }
        queue.is_served = !batch.is_empty() || *self.is_cleaning.borrow();
        queue.is_served.then_some(batch)
    }

    fn commit(&self, file: &WritableFile, batch: Vec<Queued>) {
        if batch.is_empty() {
            return;
        }
        let mut outcomes = file.apply_all(&batch);
        let lacks_space = outcomes.as_ref().is_err_and(is_full);
        if lacks_space && batch.len() > 1 {
            // A large change must not fail those that have room, such as a stop or a deletion.
            return (batch.into_iter()).for_each(|queued| self.commit(file, vec![queued]));
        }
        let has_deletion = batch.iter().any(|it| matches!(it.0, Change::Delete(..)));
        if lacks_space {
            if has_deletion {
                file.space.release_reserve();
            }
            cleanup::reuse_log(&file.connection);
            outcomes = file.apply_all(&batch);
        }
        if has_deletion {
            self.is_cleaning.send_replace(true);
        }
        let senders = batch.into_iter().map(|(_, sender)| sender);
        match outcomes {
            Ok(outcomes) => (senders.zip(outcomes)).for_each(|(to, it)| _ = to.send(Ok(it))),
            Err(error) => senders.for_each(|to| _ = to.send(Err(fault(&error)))),
        }
    }
}

impl WritableFile {
    fn apply_all(&self, batch: &[Queued]) -> rusqlite::Result<Vec<Written>> {
        let transaction =
            Transaction::new_unchecked(&self.connection, TransactionBehavior::Immediate)?;
        let outcomes = batch.iter().map(|(change, _)| change.apply(&transaction));
        let outcomes = outcomes.collect::<Result<_, _>>()?;
        self.space.allocate(&transaction)?;
        transaction.commit()?;
        Ok(outcomes)
    }
}
