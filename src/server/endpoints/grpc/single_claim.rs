//! Decides a request that has one claim on the memory store, and encodes the answer straight into
//! the response buffer, without building the whole response message first.

use std::{slice, time::Duration};

use prost::Message;

use super::{batch_room::BatchRoom, framing::write_nested, state_encoding::write_lone_limit};
use crate::{
    engine::FastPath,
    fault::Fault,
    limiter::Claim,
    proto::{self, AcquireResponse, TryConsumeResponse},
    server::{
        access::Permissions,
        endpoints::{bucket_state::bucket_state, unary::granted_lease},
        validate,
    },
    store::{Holder, Key, Reading},
    wire::duration,
};

/// The expected size of one encoded answer, for a key of typical length.
pub const ANSWER_BYTES: usize = 128;
/// The numbers of the field `buckets` in the two responses.
const TRY_CONSUME_BUCKETS: u32 = 3;
const ACQUIRE_BUCKETS: u32 = 2;

/// A validated request that has one claim. An error from its methods has written nothing.
pub struct SingleClaim {
    claim: Claim,
    priority: i32,
    holder: Holder,
}

impl SingleClaim {
    #[inline(always)]
    pub fn new(
        claim: proto::Claim,
        priority: i32,
        lease: Option<&proto::Lease>,
        permissions: &Permissions<'_>,
    ) -> Result<Self, Fault> {
        let claim = validate::claim(claim).map_err(|fault| fault.within("claims[0]"))?;
        let owner = || permissions.lease_owner();
        Ok(Self {
            holder: validate::holder(lease, slice::from_ref(&claim), owner)?,
            priority,
            claim,
        })
    }

    pub fn key(&self) -> &Key {
        &self.claim.key
    }

    /// Decides the claim, and writes the fields of a `TryConsumeResponse`.
    #[inline(always)]
    pub fn try_consume(
        self,
        fast_path: &FastPath,
        permissions: &Permissions<'_>,
        room: &mut BatchRoom,
        out: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        permissions.require_claims(slice::from_ref(&self.claim))?;
        let (retry_after, reading) =
            fast_path.try_consume(&self.claim, self.priority, &self.holder)?;
        let response = TryConsumeResponse {
            allowed: Some(retry_after.is_none()),
            retry_after: retry_after.map(duration::encode),
            buckets: Vec::new(),
            lease: self.granted_lease(&reading),
        };
        response.encode_raw(out);
        self.write_bucket(TRY_CONSUME_BUCKETS, &reading, room, out);
        Ok(())
    }

    /// Writes the fields of an `AcquireResponse`, or returns false if the call would have to wait.
    pub fn try_acquire(
        self,
        fast_path: &FastPath,
        permissions: &Permissions<'_>,
        out: &mut Vec<u8>,
    ) -> Result<bool, Fault> {
        permissions.require_claims(slice::from_ref(&self.claim))?;
        let Some(reading) = fast_path.try_acquire(&self.claim, self.priority, &self.holder)? else {
            return Ok(false);
        };
        let response = AcquireResponse {
            waited: Some(duration::encode(Duration::ZERO)),
            buckets: Vec::new(),
            lease: self.granted_lease(&reading),
        };
        response.encode_raw(out);
        self.write_bucket(
            ACQUIRE_BUCKETS,
            &reading,
            &mut { BatchRoom::UNLIMITED },
            out,
        );
        Ok(true)
    }

    #[inline(always)]
    fn granted_lease(&self, reading: &Option<Reading>) -> Option<proto::Lease> {
        granted_lease(
            &self.holder,
            slice::from_ref(&self.claim),
            slice::from_ref(reading),
        )
    }

    #[inline(always)]
    fn write_bucket(
        self,
        field: u32,
        reading: &Option<Reading>,
        room: &mut BatchRoom,
        out: &mut Vec<u8>,
    ) {
        write_nested(field, out, |out| match reading {
            Some(reading) if !reading.state.has_several_limits() => {
                write_lone_limit(self.claim.key.as_str(), reading, out);
            }
            _ => {
                let mut state = bucket_state(self.claim.key, reading.as_ref());
                room.fit(&mut state);
                state.encode_raw(out);
            }
        });
    }
}
