-- What reservations need besides reservations.lua on a key with windows or slots, whose tokens come back
-- many at once or at unknown times.
--
-- A reservation is credited with the tokens that come back while it waits, and other servers' waiters leave
-- it one server's share of those. Otherwise the server that is first to ask would get a whole window.
--
-- A reservation for a slot lasts until a lease expires, so that its server hears of every release. To keep
-- a dead server from holding a slot for that long, it lapses soon after its tokens are there. A server that
-- was only slow is notified of that, and makes its reservation again.

local Sharing = {}
do
  local SHARING = '<dB' -- the tokens available when the key was saved, the servers that share the credits
  local CREDIT = '<c8ddd' -- server, waiter id, credit, since when its tokens have been there or zero
  -- A server needs a notification and two round trips to take a slot.
  local LAPSES_AFTER = 250e3
  -- A server renews a reservation for a slot this long after the expiry of a lease, and this long before its own.
  local RENEWAL_MARGIN = 1e6

  local function ranks_higher(a, b)
    if a.priority ~= b.priority then
      return a.priority > b.priority
    end
    return a.since < b.since
  end

  -- Returns the stored form of what this file adds to the key's reservations.
  function Sharing.encode(stored)
    if not stored.reservations then
      return ''
    end
    local pieces = { encode(SHARING, stored.available, stored.sharers or 0) }
    for _, r in ipairs(stored.reservations) do
      table.insert(pieces, encode(CREDIT, r.server, r.waiter, r.credit, r.ready_since))
    end
    return table.concat(pieces)
  end

  -- Reads that form, which `review` then matches with the reservations.
  function Sharing.decode(stored, bytes, at)
    stored.credits = {}
    if at < #bytes then
      stored.available, stored.sharers, at = decode(SHARING, bytes, at)
    end
    while at < #bytes do
      local saved, server, waiter = {}, nil, nil
      server, waiter, saved.credit, saved.ready_since, at = decode(CREDIT, bytes, at)
      stored.credits[server .. waiter] = saved
    end
  end

  -- Credits the reservations with what has come back since the last call, and drops those that have lapsed.
  function Sharing.review(stored)
    if not stored.reservations then
      stored.available = false
      return
    end
    local available = KeyState.available(KeyState.advanced(stored.state, MAX_LATENESS))
    local gain, ahead, kept = max(0, available - (stored.available or available)), 0, {}
    table.sort(stored.reservations, ranks_higher)
    for _, r in ipairs(stored.reservations) do
      if not r.credit then
        local saved = stored.credits and stored.credits[r.server .. r.waiter]
        r.credit, r.ready_since = saved and saved.credit or 0, saved and saved.ready_since or 0
      end
      local is_ready = r.due == 0 and ahead + r.tokens + r.headroom <= available
      r.credit, r.ready_since = r.credit + gain, not is_ready and 0 or r.ready_since > 0 and r.ready_since or now
      if is_ready and r.ready_since + LAPSES_AFTER <= now then
        stored.has_lapsed_reservation = true
      else
        table.insert(kept, r)
        ahead = ahead + (r.due == 0 and is_alive(r.server) and r.tokens or 0)
      end
    end
    stored.reservations, stored.available = #kept > 0 and kept, #kept > 0 and available
    stored.sharers = gain > 0 and #kept or stored.sharers
  end

  -- Returns one number that keeps the tokens of a reservation that is due later if it is left in every limit.
  local function reserved_for_later(r, op)
    local s, least, least_spare = op.state, math.huge, math.huge
    for position, part in ipairs(s.limits) do
      if not (op.skips_slots and part.kind == Slots) then
        local u = s.usages[position]
        local left, kept = part.kind.remaining(u, s), r.tokens - part.kind.back_in(u, max(0, r.due - now), s)
        least, least_spare = min(least, left), min(least_spare, left - max(0, kept))
      end
    end
    return least > least_spare and least - least_spare or 0
  end

  -- Returns how many tokens `op` must leave for another server's reservation, and when that ends.
  function Sharing.tokens_reserved(r, op, servers)
    local stored = op.stored
    if r.due > 0 then
      return reserved_for_later(r, op)
    elseif op.skips_slots and KeyState.lacks_slots(op.state, r.tokens) then
      return 0
    end
    local sharers = r.priority > op.priority and 1 or max(servers, stored.sharers or 0)
    local share = op.waiter > 0 and min(floor((r.credit or 0) / sharers), stored.available or 0) or 0
    local ready_since = r.ready_since or 0
    -- The time is saved even if nothing else changes, or the reservation would never lapse.
    stored.dirty = stored.dirty or ready_since == now
    return max(r.tokens, share), ready_since > 0 and min(r.expires, ready_since + LAPSES_AFTER) or nil
  end

  function Sharing.reserve(op)
    local s, tokens = op.state, op.reserved + op.amount + op.headroom
    local available_at = KeyState.available_at(s, tokens)
    if s.limits.has_slots then
      local next_expiry = KeyState.lacks_slots(s, tokens) and s.leases.slots > 0 and s.leases:next_expiry() or 0
      available_at = max(available_at, next_expiry) + 2 * RENEWAL_MARGIN
    end
    local r = reserve(op, available_at)
    if r and r.due == 0 then
      r.credit, r.ready_since = r.credit or 0, 0
      op.recheck_in = min(op.recheck_in, s.limits.has_slots and r.expires - RENEWAL_MARGIN - now or math.huge)
    end
  end

  -- Ends the reservation of a waiter that has its tokens. Others may have been leaving it more than those.
  function Sharing.on_granted(op)
    local r = op.stored.reservations and release(op)
    op.stored.should_publish = op.stored.should_publish or r and (r.credit or 0) > r.tokens
  end

  -- Returns the time until the calling server must make its reservation again, if it has a waiter.
  function Sharing.renewal_in(op)
    local due = now
    for _, r in ipairs(op.stored.reservations or {}) do
      if r.server == me then
        due = max(due, op.state.limits.has_slots and r.expires - RENEWAL_MARGIN or math.huge)
      end
    end
    return due - now
  end
end
