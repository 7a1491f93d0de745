//! Turns the input into items on a separate thread, which reads only slightly ahead of the job.

use std::{
    io::{self, Read},
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread,
};

use futures_util::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::{item_builder::ItemBuilder, resume::Recorder, skipped::Skipped};
use crate::{
    cli::{
        exit::Failure,
        input::{Input, Record, RecordReader, Warn, read_error},
    },
    client::Item,
};

/// A batch ends at this size. One read can yield far more, as each row of CSV repeats the header.
const BATCH_BYTES: usize = 256 * 1024;

/// The errors found while reading the input.
#[derive(Default)]
pub struct InputErrors {
    /// The error that stopped reading before the end of the input.
    pub fatal: Option<Failure>,
    /// The error for the first malformed record. Such a record fails only its own item.
    pub bad_record: Option<String>,
}

pub struct ItemReader {
    pub builder: ItemBuilder,
    pub skipped: Arc<Skipped>,
    pub recorder: Option<Recorder>,
    pub errors: Arc<Mutex<InputErrors>>,
}

impl ItemReader {
    pub fn start(mut self, input: Input, warn: Warn) -> impl Stream<Item = Item> {
        let (batches, receiver) = mpsc::channel(1);
        // The thread is never joined, because a read of stdin cannot be interrupted.
        thread::spawn(move || {
            let name = input.name.clone();
            // A panic must not be mistaken for the end of the input, which `submit` would make final.
            let read = AssertUnwindSafe(|| self.read(input.into_records(warn), &batches));
            let panicked = |_| Err(io::Error::other("paceline has a bug: please report it"));
            if let Err(error) = catch_unwind(read).unwrap_or_else(panicked) {
                self.errors.lock().fatal = Some(read_error(&name, error));
            }
        });
        ReceiverStream::new(receiver).flat_map(stream::iter)
    }

    fn read(
        &mut self,
        mut records: RecordReader<impl Read>,
        batches: &mpsc::Sender<Vec<Item>>,
    ) -> io::Result<()> {
        let mut index = 0;
        while let Some(first) = records.read()? {
            let (mut batch, mut bytes, mut next) = (Vec::new(), 0, Ok(Some(first)));
            while let Ok(Some(record)) = next {
                bytes += record.text.as_ref().map_or(0, String::len);
                batch.extend(self.item(index, record));
                index += 1;
                next = match bytes < BATCH_BYTES {
                    true => records.read_buffered(),
                    false => Ok(None),
                };
            }
            // The resume file is saved before the items are sent, so that it covers every result
            // in the output.
            if let Some(recorder) = &mut self.recorder {
                recorder.save()?;
            }
            if !batch.is_empty() && batches.blocking_send(batch).is_err() {
                break;
            }
            next?;
        }
        Ok(())
    }

    /// Returns `None` if an earlier run finished the item.
    fn item(&mut self, index: u64, record: Record) -> Option<Item> {
        if let Some(recorder) = &mut self.recorder {
            recorder.add(index, &record);
        }
        if self.skipped.contains(index) {
            return None;
        }
        Some(self.builder.build(record).unwrap_or_else(|message| {
            (self.errors.lock().bad_record).get_or_insert_with(|| message.clone());
            Item::invalid(message)
        }))
    }
}
