//! Writes a job's results to the output as they arrive.

use std::{
    io::{self, Write},
    thread,
    time::Duration,
};

use futures_util::{FutureExt, Stream, StreamExt};
use tokio::sync::oneshot;

use super::{
    progress::{Bar, RowCounts},
    row,
    skipped::Skipped,
};
use crate::{
    cli::exit::{Failure, flag_hint, name_token_flag},
    client::{Error, ItemResult, Payload},
};

/// Rows are flushed once this many bytes are buffered, or when no more results are ready.
const FLUSH_BYTES: usize = 64 * 1024;

pub struct RowWriter {
    sink: Box<dyn Write>,
    /// The buffer holds only complete rows, so that a handled signal does not leave a partial one.
    buffer: Vec<u8>,
    /// The progress bar, if the rows go to a terminal too. It is hidden during each write.
    bar: Option<Bar>,
    /// How long results are left to gather after a write.
    write_interval: Duration,
    counts: RowCounts,
}

impl RowWriter {
    pub fn new(sink: Box<dyn Write>, bar: Option<Bar>, write_interval: Duration) -> Self {
        Self {
            sink,
            buffer: Vec::new(),
            bar,
            write_interval,
            counts: RowCounts::start(),
        }
    }

    pub fn counts(&self) -> &RowCounts {
        &self.counts
    }

    /// Writes results until the job ends or `stop` fires. Returns why it ended early, if it did.
    pub async fn write_all(
        &mut self,
        mut results: impl Stream<Item = Result<ItemResult<Payload>, Error>> + Unpin,
        skipped: &Skipped,
        mut stop: oneshot::Receiver<u8>,
    ) -> io::Result<Option<Failure>> {
        let failure = loop {
            let next = match results.next().now_or_never() {
                Some(next) => next,
                None => {
                    if !self.buffer.is_empty() {
                        self.flush()?;
                        // Only this job runs on the main thread, and a timer would wake another.
                        thread::sleep(self.write_interval);
                    }
                    tokio::select! {
                        biased;
                        Ok(code) = &mut stop => break Some(Failure::silent(code)),
                        next = results.next() => next,
                    }
                }
            };
            let mut result = match next {
                Some(Ok(result)) => result,
                Some(Err(error)) => break Some(Failure::with_flag_hint(error)),
                None => break None,
            };
            match &mut result.outcome {
                Ok(_) => self.counts.ok += 1,
                Err(error) => {
                    self.counts.failed += 1;
                    error.message += flag_hint(error.reason);
                    name_token_flag(&mut error.message, error.reason);
                }
            }
            row::write(&mut self.buffer, skipped.input_index(result.index), &result)?;
            if self.buffer.len() >= FLUSH_BYTES {
                self.flush()?;
                if let Ok(code) = stop.try_recv() {
                    break Some(Failure::silent(code));
                }
            }
        };
        self.flush()?;
        Ok(failure)
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        let mut write = || {
            self.sink
                .write_all(&self.buffer)
                .and_then(|()| self.sink.flush())
        };
        match &self.bar {
            Some(bar) => bar.suspend(write)?,
            None => write()?,
        }
        self.buffer.clear();
        Ok(())
    }
}
