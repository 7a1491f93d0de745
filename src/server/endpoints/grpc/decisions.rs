//! Serves TryConsume, BatchTryConsume and Acquire directly on HTTP/2.
//!
//! Users make these calls for every request that they serve, so they bypass tonic's generated
//! service.

use std::{mem, sync::Arc};

use futures_util::future::join_all;
use http::HeaderMap;
use prost::Message;

use super::{
    batch_room::BatchRoom,
    deadline,
    framing::{self, EncodedResponse, write_nested},
    single_claim::{ANSWER_BYTES, SingleClaim},
    unsent_leases::UnsentLeases,
};
use crate::{
    engine::Engine,
    fault::Fault,
    proto::{
        AcquireRequest, BatchTryConsumeRequest, CallError, TryConsumeRequest, TryConsumeResponse,
    },
    server::{
        access::{Access, Identity, Permissions},
        endpoints::{
            intake::{Intake, Messages},
            unary,
        },
        validate,
    },
    wire::sizes::{MAX_BATCH_CLAIMS, MAX_BATCH_REQUESTS},
};

/// A batch prefetches the buckets of up to this many requests into the CPU cache at a time.
const PREFETCH_GROUP: usize = 25;

/// The protobuf field numbers that this file encodes itself.
mod field {
    pub const ANSWERS: u32 = 1;
    pub const RESPONSE: u32 = 1;
    pub const ERROR: u32 = 2;
}

/// A call whose headers have been read.
pub struct Call {
    pub headers: HeaderMap,
    pub identity: Identity,
    pub messages: Messages,
}

pub struct DecisionService {
    engine: Arc<Engine>,
    access: Arc<Access>,
    intake: Arc<Intake>,
}

impl DecisionService {
    pub fn new(engine: Arc<Engine>, access: Arc<Access>, intake: Arc<Intake>) -> Self {
        Self {
            engine,
            access,
            intake,
        }
    }

    pub async fn try_consume(&self, call: &mut Call) -> EncodedResponse {
        let mut request: TryConsumeRequest =
            framing::read(&mut call.messages, &self.intake).await?;
        let permissions = self.access.confirm(&mut call.identity, &call.headers)?;
        let mut out = framing::start(ANSWER_BYTES);
        match self
            .engine
            .fast_path()
            .filter(|_| request.claims.len() == 1)
        {
            Some(fast_path) => {
                let claim = single_claim(&mut request, &permissions)?;
                let mut room = BatchRoom::UNLIMITED;
                claim.try_consume(&fast_path, &permissions, &mut room, &mut out)?;
            }
            None => Box::pin(unary::try_consume(&self.engine, &permissions, request))
                .await?
                .encode_raw(&mut out),
        }
        Ok(out)
    }

    pub async fn acquire(&self, call: &mut Call) -> EncodedResponse {
        let request: AcquireRequest = framing::read(&mut call.messages, &self.intake).await?;
        let permissions = self.access.confirm(&mut call.identity, &call.headers)?;
        let mut out = framing::start(ANSWER_BYTES);
        if let (Some(fast_path), [claim]) = (self.engine.fast_path(), &request.claims[..]) {
            let lease = request.lease.as_ref();
            let claim = SingleClaim::new(claim.clone(), request.priority, lease, &permissions)?;
            validate::duration("max_wait", request.max_wait)?;
            if claim.try_acquire(&fast_path, &permissions, &mut out)? {
                return Ok(out);
            }
        }
        let deadline = deadline::time_left(&call.headers);
        // This future is large. It is boxed to keep that of a call which is granted at once small.
        let wait = Box::pin(unary::acquire(
            &self.engine,
            &permissions,
            request,
            deadline,
        ));
        wait.await?.encode_raw(&mut out);
        Ok(out)
    }

    pub async fn batch(&self, call: &mut Call) -> EncodedResponse {
        let BatchTryConsumeRequest { mut requests } =
            framing::read(&mut call.messages, &self.intake).await?;
        let permissions = &self.access.confirm(&mut call.identity, &call.headers)?;
        let engine = &*self.engine;
        validate::at_most("requests", requests.len(), MAX_BATCH_REQUESTS, "entries")?;
        let claims = requests.iter().map(|request| request.claims.len()).sum();
        validate::at_most("requests", claims, MAX_BATCH_CLAIMS, "claims in all")?;
        // A request's lease needs no keys, but a long list of them would have been truncated along
        // with the requests after it.
        let leases = requests.iter().filter_map(|request| request.lease.as_ref());
        let keys = leases.map(|lease| lease.keys.len()).sum();
        validate::at_most("requests", keys, MAX_BATCH_CLAIMS, "lease keys in all")?;
        let mut room = BatchRoom::new(&requests)?;

        let mut out = framing::start(requests.len() * ANSWER_BYTES);
        let Some(fast_path) = engine.fast_path() else {
            let unsent = UnsentLeases::new(self.engine.clone(), permissions.lease_owner());
            let decide = |request| {
                unary::try_consume_and(engine, permissions, request, |lease| unsent.add(lease))
            };
            // Each request joins the store's queue when it is first polled, so the requests are
            // decided in order although they run concurrently.
            for answer in join_all(requests.into_iter().map(decide)).await {
                write_whole_answer(&mut out, answer, &mut room);
            }
            unsent.mark_sent();
            return Ok(out);
        };
        let is_single = |request: &TryConsumeRequest| request.claims.len() == 1;
        let mut calls = Vec::with_capacity(PREFETCH_GROUP);
        for run in requests.chunk_by_mut(|a, b| is_single(a) && is_single(b)) {
            if !is_single(&run[0]) {
                let answer = unary::try_consume(engine, permissions, mem::take(&mut run[0])).await;
                write_whole_answer(&mut out, answer, &mut room);
                continue;
            }
            for group in run.chunks_mut(PREFETCH_GROUP) {
                calls.extend(group.iter_mut().map(|it| single_claim(it, permissions)));
                fast_path.prefetch(calls.iter().flatten().map(SingleClaim::key));
                for call in calls.drain(..) {
                    write_answer(&mut out, |out| {
                        call?.try_consume(&fast_path, permissions, &mut room, out)
                    });
                }
            }
        }
        Ok(out)
    }
}

#[inline(always)]
fn single_claim(
    request: &mut TryConsumeRequest,
    permissions: &Permissions<'_>,
) -> Result<SingleClaim, Fault> {
    let claim = mem::take(&mut request.claims).swap_remove(0);
    SingleClaim::new(claim, request.priority, request.lease.as_ref(), permissions)
}

fn write_whole_answer(
    out: &mut Vec<u8>,
    answer: Result<TryConsumeResponse, Fault>,
    room: &mut BatchRoom,
) {
    write_answer(out, |out| {
        let mut response = answer?;
        (response.buckets.iter_mut()).for_each(|bucket| room.fit(bucket));
        response.encode_raw(out);
        Ok(())
    });
}

/// Appends a `BatchAnswer` that holds the response that `respond` writes, or the fault it returns.
fn write_answer(out: &mut Vec<u8>, respond: impl FnOnce(&mut Vec<u8>) -> Result<(), Fault>) {
    write_nested(field::ANSWERS, out, |out| {
        let start = out.len();
        if let Err(fault) = write_nested(field::RESPONSE, out, respond) {
            out.truncate(start);
            prost::encoding::message::encode(field::ERROR, &CallError::from(fault), out);
        }
    });
}
