//! Submits a stored job: creates it, sends its items in batches, and completes its input.

use std::{
    fmt,
    hash::{BuildHasher, RandomState},
    marker::PhantomData,
    process,
    time::SystemTime,
};

use futures_util::{
    FutureExt, Stream, StreamExt, TryStreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};

use super::{JobStatus, StoredJob, batches::Batches, calls::Caller};
use crate::{
    Reason,
    client::{Error, FromPayload, Item, Job, map::JobSettings},
    proto::{self, SubmitJobRequest},
    wire::quoted::Quoted,
};

impl<T: FromPayload> Job<T> {
    /// Stores a job on the server, which runs it whether or not this process goes on. Items are as
    /// in [`Job::map`], and are read only a batch ahead of what is stored.
    ///
    /// The job's `ordered` is ignored, because each reader of the results chooses their order.
    pub fn submit<'a, I>(&self, items: I) -> Submit<'a, T>
    where
        I: IntoIterator<Item: Into<Item>, IntoIter: Send + 'a>,
    {
        self.submit_stream(stream::iter(items))
    }

    /// Like [`Job::submit`], but for a stream. An item does not wait for others to fill a batch.
    pub fn submit_stream<'a, S>(&self, items: S) -> Submit<'a, T>
    where
        S: Stream<Item: Into<Item>> + Send + 'a,
    {
        Submit::new(&self.settings, items.map(|item| Ok(item.into())).boxed())
    }

    /// Like [`Job::submit_stream`], but for an input that can fail. The items before an error are
    /// stored, the job's input stays incomplete, and the error is returned.
    pub fn try_submit_stream<'a, S, I, E>(&self, items: S) -> Submit<'a, T, E>
    where
        S: Stream<Item = Result<I, E>> + Send + 'a,
        I: Into<Item> + 'a,
        E: From<Error>,
    {
        Submit::new(&self.settings, items.map_ok(Into::into).boxed())
    }
}

/// A job to be stored. Awaiting it returns the job's handle, once every item is durable.
///
/// No item is read until the server has accepted the job. If this fails or is dropped after that,
/// the items stored so far still run, and the job waits for the rest. To finish it, submit the same
/// job and items with the same [`id`](Self::id): those that are stored already are skipped.
#[must_use = "the job is submitted only when this is awaited"]
pub struct Submit<'a, T, E = Error> {
    caller: Caller,
    id: String,
    spec: proto::JobSpec,
    input: BoxStream<'a, Result<Item, E>>,
    on_progress: Box<dyn FnMut(&JobStatus) + Send + 'a>,
    value: PhantomData<fn() -> T>,
}

impl<'a, T, E: From<Error>> Submit<'a, T, E> {
    fn new(settings: &JobSettings, input: BoxStream<'a, Result<Item, E>>) -> Self {
        Self {
            caller: Caller {
                client: settings.client.clone(),
                reconnect_for: settings.reconnect_for,
            },
            id: String::new(),
            // The server would ignore `ordered`, but refuse a repeat that differs in it.
            spec: proto::JobSpec {
                ordered: false,
                ..settings.spec.clone()
            },
            input,
            on_progress: Box::new(|_| ()),
            value: PhantomData,
        }
    }

    /// Sets the job's id, of up to 128 bytes. Without one, or if it is empty, the id is random.
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.id = id.into();
        self
    }

    /// Calls `report` with the job's status once the job exists, after each batch is stored, and
    /// when the input is complete.
    pub fn on_progress(mut self, report: impl FnMut(&JobStatus) + Send + 'a) -> Self {
        self.on_progress = Box::new(report);
        self
    }

    async fn run(mut self) -> Result<StoredJob<T>, E> {
        // If the server chose the id, a call that is sent again would create a second job.
        let id = Some(self.id).filter(|id| !id.is_empty());
        let mut request = SubmitJobRequest {
            id: id.unwrap_or_else(random_id),
            job: Some(self.spec),
            offset: 0,
            items: Vec::new(),
            more: true,
        };
        let mut status = send(&self.caller, &request).await?;
        (self.on_progress)(&status);

        request.job = None;
        let mut batches = Batches::new(self.input);
        while let Some(items) = batches.next().await? {
            request.items = items;
            status = batches.fill_during(send(&self.caller, &request)).await?;
            (self.on_progress)(&status);
            request.offset += request.items.len() as u64;
        }

        // The server would complete the input at its own count, however few items were sent.
        if status.received != request.offset {
            return Err(too_few_items(&status, request.offset).into());
        }
        (request.items, request.more) = (Vec::new(), false);
        (self.on_progress)(&send(&self.caller, &request).await?);
        Ok(StoredJob::new(self.caller, request.id))
    }
}

impl<'a, T: 'a, E: From<Error> + Send + 'a> IntoFuture for Submit<'a, T, E> {
    type Output = Result<StoredJob<T>, E>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.run().boxed()
    }
}

impl<T, E> fmt::Debug for Submit<'_, T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Submit")
            .field("id", &self.id)
            .field("handler", &self.spec.handler)
            .finish_non_exhaustive()
    }
}

async fn send(caller: &Caller, request: &SubmitJobRequest) -> Result<JobStatus, Error> {
    let call = caller.call(|mut stub| async move { stub.submit_job(request.clone()).await });
    Ok(JobStatus::decode(call.await?.job))
}

fn too_few_items(job: &JobStatus, sent: u64) -> Error {
    Error::Rejected {
        reason: Reason::JobExists,
        message: format!(
            "the job {} already has {} items, but this input has only {sent}: submit the same items, or use another id",
            Quoted(&job.id),
            job.received
        ),
    }
}

/// The hasher's keys come from the operating system. The time and the process's id tell apart
/// forked processes, which inherit the keys.
fn random_id() -> String {
    let random = RandomState::new().hash_one((SystemTime::now(), process::id()));
    format!("{random:016x}")
}
