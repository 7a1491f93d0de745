//! Bounds the number of connections, in total and from each IP address.
//!
//! Every connection occupies a slot. When a bound is reached, the oldest connection that has made
//! no authenticated call is evicted, so idle sockets cannot keep a real client out. If there is no
//! such connection, the new one is refused.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

pub struct ConnectionSlots {
    max: usize,
    max_per_address: usize,
    occupancy: Mutex<Occupancy>,
}

#[derive(Default)]
struct Occupancy {
    last_id: u64,
    all: HashMap<u64, IpAddr>,
    per_address: HashMap<IpAddr, usize>,
    /// The connections that may be evicted. Ids increase, so the oldest comes first.
    unauthenticated: BTreeMap<u64, CancellationToken>,
    unauthenticated_by_address: BTreeSet<(IpAddr, u64)>,
}

/// One connection's slot, which is freed when this is dropped.
pub struct ConnectionSlot {
    /// This is `None` for an in-process connection, which counts against no bound.
    entry: Option<(Arc<ConnectionSlots>, u64)>,
    /// This is cancelled when the connection must be dropped: on eviction, or with the server.
    pub close: CancellationToken,
    is_used: AtomicBool,
    is_authenticated: AtomicBool,
    is_leaving: AtomicBool,
}

/// Tells connections apart. All in-process ones have the default.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct ConnectionId(u64);

impl ConnectionSlots {
    pub fn new(max: usize, max_per_address: usize) -> Arc<Self> {
        Arc::new(Self {
            max,
            max_per_address,
            occupancy: Mutex::default(),
        })
    }

    /// Takes a slot, evicting another connection if necessary. The error names the flag whose
    /// bound has been reached.
    pub fn take(
        self: &Arc<Self>,
        address: IpAddr,
        close: CancellationToken,
    ) -> Result<ConnectionSlot, &'static str> {
        let mut occupancy = self.occupancy.lock();
        if occupancy.per_address.get(&address).copied().unwrap_or(0) >= self.max_per_address {
            let mut candidates =
                (occupancy.unauthenticated_by_address).range((address, 0)..(address, u64::MAX));
            let &(_, oldest) = candidates.next().ok_or("--max-connections-per-address")?;
            occupancy.evict(oldest);
        } else if occupancy.all.len() >= self.max {
            let &oldest = occupancy
                .unauthenticated
                .keys()
                .next()
                .ok_or("--max-connections")?;
            occupancy.evict(oldest);
        }
        occupancy.last_id += 1;
        let id = occupancy.last_id;
        occupancy.all.insert(id, address);
        *occupancy.per_address.entry(address).or_default() += 1;
        occupancy.unauthenticated.insert(id, close.clone());
        occupancy.unauthenticated_by_address.insert((address, id));
        Ok(ConnectionSlot {
            entry: Some((self.clone(), id)),
            close,
            is_used: false.into(),
            is_authenticated: false.into(),
            is_leaving: false.into(),
        })
    }
}

impl Occupancy {
    fn evict(&mut self, id: u64) {
        self.unauthenticated[&id].cancel();
        self.free(id);
    }

    fn free(&mut self, id: u64) {
        self.make_unevictable(id);
        let Some(address) = self.all.remove(&id) else {
            return;
        };
        if let Some(count @ 2..) = self.per_address.remove(&address) {
            self.per_address.insert(address, count - 1);
        }
    }

    fn make_unevictable(&mut self, id: u64) {
        if self.unauthenticated.remove(&id).is_some() {
            self.unauthenticated_by_address.remove(&(self.all[&id], id));
        }
    }
}

impl ConnectionSlot {
    pub fn in_process(close: CancellationToken) -> Self {
        Self {
            entry: None,
            close,
            is_used: true.into(),
            is_authenticated: true.into(),
            is_leaving: false.into(),
        }
    }

    pub fn id(&self) -> ConnectionId {
        ConnectionId(self.entry.as_ref().map_or(0, |(_, id)| *id))
    }

    /// Records a call that was not authenticated, such as a health check. The handshake timeout
    /// no longer applies to the connection, but it can still be evicted.
    pub fn mark_used(&self) {
        self.is_used.store(true, Relaxed);
    }

    /// Records an authenticated call, after which the connection is never evicted. On a server
    /// with no clients configured, a call needs no token to count as authenticated.
    pub fn mark_authenticated(&self) {
        if !self.is_authenticated.load(Relaxed) {
            self.is_authenticated.store(true, Relaxed);
            self.mark_used();
            if let Some((slots, id)) = &self.entry {
                slots.occupancy.lock().make_unevictable(*id);
            }
        }
    }

    /// Records that the client should make its next calls on a new connection.
    pub fn mark_leaving(&self) {
        self.is_leaving.store(true, Relaxed);
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving.load(Relaxed)
    }

    pub fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        if let Some((slots, id)) = &self.entry {
            slots.occupancy.lock().free(*id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unauthenticated_connections_are_evicted() {
        let slots = ConnectionSlots::new(3, 2);
        let take = |host: u8| slots.take([10, 0, 0, host].into(), CancellationToken::new());
        let [other, first, second] = [2, 1, 1].map(|host| take(host).unwrap());
        first.mark_authenticated();

        let third = take(1).unwrap();
        let evicted = [&other, &first, &second].map(|slot| slot.close.is_cancelled());
        assert_eq!(evicted, [false, false, true]);
        third.mark_authenticated();
        assert_eq!(take(1).err(), Some("--max-connections-per-address"));

        let newcomer = take(3).unwrap();
        assert!(other.close.is_cancelled());
        newcomer.mark_authenticated();
        drop((other, second));
        assert_eq!(take(4).err(), Some("--max-connections"));

        drop((first, third, newcomer));
        let occupancy = slots.occupancy.lock();
        assert!(occupancy.all.is_empty() && occupancy.per_address.is_empty());
    }
}
