//! Serves TryConsume and BatchTryConsume directly on HTTP/2.
//!
//! Users make these calls for every request that they serve, so they bypass tonic's generated
//! service. A decision on one bucket is also encoded straight into the response buffer, without
//! building the whole response message first.

use std::{mem, slice, sync::Arc};

use futures_util::future::join_all;
use http::HeaderMap;
use prost::Message;

use super::{
    batch_room::BatchRoom,
    framing::{self, EncodedResponse, write_nested},
    state_encoding::write_lone_limit,
    unsent_leases::UnsentLeases,
};
use crate::{
    engine::{Engine, FastPath},
    fault::Fault,
    limiter::Claim,
    proto::{BatchTryConsumeRequest, CallError, TryConsumeRequest, TryConsumeResponse},
    server::{
        access::{Access, Permissions},
        endpoints::{
            bucket_state::bucket_state,
            intake::{Intake, Messages},
            unary,
        },
        validate,
    },
    store::Holder,
    wire::{
        duration,
        sizes::{MAX_BATCH_CLAIMS, MAX_BATCH_REQUESTS},
    },
};

/// The expected size of one encoded decision, for a key of typical length.
const ANSWER_BYTES: usize = 128;
/// A batch prefetches the buckets of up to this many requests into the CPU cache at a time.
const PREFETCH_GROUP: usize = 25;

/// The protobuf field numbers that this file encodes itself.
mod field {
    pub const ANSWERS: u32 = 1;
    pub const RESPONSE: u32 = 1;
    pub const ERROR: u32 = 2;
    pub const BUCKETS: u32 = 3;
}

pub struct TryConsumeService {
    engine: Arc<Engine>,
    access: Arc<Access>,
    intake: Arc<Intake>,
}

impl TryConsumeService {
    pub fn new(engine: Arc<Engine>, access: Arc<Access>, intake: Arc<Intake>) -> Self {
        Self {
            engine,
            access,
            intake,
        }
    }

    pub async fn try_consume(
        &self,
        headers: &HeaderMap,
        messages: &mut Messages,
    ) -> EncodedResponse {
        let mut request: TryConsumeRequest = framing::read(messages, &self.intake).await?;
        let permissions = self.access.authenticate(headers)?;
        let mut out = framing::start(ANSWER_BYTES);
        match self
            .engine
            .fast_path()
            .filter(|_| request.claims.len() == 1)
        {
            Some(fast_path) => {
                let call = SingleClaim::new(&mut request, &permissions)?;
                let mut room = BatchRoom::UNLIMITED;
                call.decide(&fast_path, &permissions, &mut room, &mut out)?;
            }
            None => Box::pin(unary::try_consume(&self.engine, &permissions, request))
                .await?
                .encode_raw(&mut out),
        }
        Ok(out)
    }

    pub async fn batch(&self, headers: &HeaderMap, messages: &mut Messages) -> EncodedResponse {
        let BatchTryConsumeRequest { mut requests } = framing::read(messages, &self.intake).await?;
        let (engine, permissions) = (&*self.engine, &self.access.authenticate(headers)?);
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
                calls.extend(group.iter_mut().map(|it| SingleClaim::new(it, permissions)));
                fast_path.prefetch(calls.iter().flatten().map(|call| &call.claim.key));
                for call in calls.drain(..) {
                    write_answer(&mut out, |out| {
                        call?.decide(&fast_path, permissions, &mut room, out)
                    });
                }
            }
        }
        Ok(out)
    }
}

/// A validated request that has one claim.
struct SingleClaim {
    claim: Claim,
    priority: i32,
    holder: Holder,
}

impl SingleClaim {
    #[inline(always)]
    fn new(request: &mut TryConsumeRequest, permissions: &Permissions<'_>) -> Result<Self, Fault> {
        let claim = validate::claim(mem::take(&mut request.claims).swap_remove(0));
        let claim = claim.map_err(|fault| fault.within("claims[0]"))?;
        let owner = || permissions.lease_owner();
        Ok(Self {
            holder: validate::holder(request.lease.as_ref(), slice::from_ref(&claim), owner)?,
            priority: request.priority,
            claim,
        })
    }

    /// Decides the claim, and writes the fields of a `TryConsumeResponse`. An error writes nothing.
    #[inline(always)]
    fn decide(
        self,
        fast_path: &FastPath,
        permissions: &Permissions<'_>,
        room: &mut BatchRoom,
        out: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        let claims = slice::from_ref(&self.claim);
        permissions.require_claims(claims)?;
        let (retry_after, reading) =
            fast_path.try_consume(&self.claim, self.priority, &self.holder)?;
        let response = TryConsumeResponse {
            allowed: Some(retry_after.is_none()),
            retry_after: retry_after.map(duration::encode),
            buckets: Vec::new(),
            lease: unary::granted_lease(&self.holder, claims, slice::from_ref(&reading)),
        };
        response.encode_raw(out);
        write_nested(field::BUCKETS, out, |out| match &reading {
            Some(reading) if !reading.state.has_several_limits() => {
                write_lone_limit(self.claim.key.as_str(), reading, out);
            }
            _ => {
                let mut state = bucket_state(self.claim.key, reading.as_ref());
                room.fit(&mut state);
                state.encode_raw(out);
            }
        });
        Ok(())
    }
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
