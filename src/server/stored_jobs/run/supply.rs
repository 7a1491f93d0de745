//! Supplies the dispatcher with a job's items, as far as memory allows.

use prost::Message;
use tokio::{sync::OwnedSemaphorePermit, time::sleep};

use super::{feeder::Feeder, item_memory::Share, runners::Runners, saver::RETRY_INTERVAL};
use crate::{
    dispatch::JobStatus,
    engine::JobInput,
    fault::{Fault, Reason},
    server::{
        stored_jobs::{job::Job, owner::Owner},
        validate,
    },
};

pub struct Supply<'a> {
    runners: &'a Runners,
    input: JobInput,
    share: Option<Share>,
    /// This is held while the job has a large item that it read beyond the memory budget.
    permit: Option<OwnedSemaphorePermit>,
    /// The size of the next item, if it has been read and had no room.
    next_item_bytes: usize,
}

impl<'a> Supply<'a> {
    pub fn new(runners: &'a Runners, input: JobInput) -> Self {
        Self {
            runners,
            input,
            share: None,
            permit: None,
            next_item_bytes: 0,
        }
    }

    /// Jobs can wait for a worker for days, so until there is one, their items stay in the store.
    pub fn is_wanted(&mut self, status: &JobStatus) -> bool {
        if status.lacks_workers {
            self.share.take_if(|_| status.bytes == 0);
            return false;
        }
        (self.share).get_or_insert_with(|| self.runners.item_memory().take_share());
        status.bytes == 0 || self.room(status) > 0
    }

    pub fn on_saved(&mut self, feeder: &Feeder) {
        self.permit.take_if(|_| !feeder.has_dispatched_items());
    }

    /// Passes on some items, or waits a moment if it cannot. It fails only if the job is damaged, and
    /// is cancel safe.
    pub async fn dispatch(
        &mut self,
        feeder: &mut Feeder,
        job: &Job,
        owner: &Owner<'_>,
    ) -> Result<(), Fault> {
        let runners = self.runners;
        let read = runners.item_memory().start_read().await;
        let status = self.input.status().unwrap_or_default();
        if self.may_hold_next_item(&status) {
            match feeder
                .next_items(runners.store(), job, self.room(&status))
                .await
            {
                Ok(next) => {
                    self.next_item_bytes =
                        (next.items.first()).map_or(0, |(_, it)| it.encoded_len());
                    if self.may_hold_next_item(&status) {
                        self.next_item_bytes = 0;
                        let check = |claims: &_| owner.require_claims(claims);
                        let items = feeder.on_dispatched(next).into_iter();
                        let items =
                            items.map(|(index, it)| (index, validate::permitted_item(it, check)));
                        self.input.push_indexed(items.collect());
                        return Ok(());
                    }
                }
                Err(fault) if fault.reason == Reason::JobDamaged => return Err(fault),
                Err(_) => {}
            }
        }
        drop(read);
        sleep(RETRY_INTERVAL).await;
        Ok(())
    }

    fn room(&self, status: &JobStatus) -> usize {
        self.runners.item_memory().room_for(status)
    }

    fn may_hold_next_item(&mut self, status: &JobStatus) -> bool {
        let memory = self.runners.item_memory();
        if !memory.needs_permit(status, self.next_item_bytes) {
            return true;
        }
        self.permit = self.permit.take().or_else(|| memory.try_permit());
        self.permit.is_some()
    }
}
