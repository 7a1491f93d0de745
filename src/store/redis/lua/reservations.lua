-- Remote reservations. Each belongs to the waiter at the front of one server's wait queue, and other
-- servers must leave its tokens in the key. Its `due` is zero if the waiter wants them as soon as possible.

local MAX_LATENESS = 10e3 -- a bucket with waiters may exceed its capacity by this much refill time
local RESERVATION_GRACE = 100e3 -- a reservation expires this long after it is due, in case its server is dead
local MAX_RESERVATIONS = 64 -- the number is limited because every operation on the key reads them all

local function own_reservation(op)
  for position, reservation in ipairs(op.stored.reservations or {}) do
    if reservation.server == me and reservation.waiter == op.waiter then
      return reservation, position
    end
  end
end

local function release(op)
  local _, position = own_reservation(op)
  return position and table.remove(op.stored.reservations, position)
end

local function is_alive(server)
  return live_servers == '' or string.find(live_servers, server, 1, true)
end

-- Returns how many of a token bucket's tokens `op` must leave for another server's reservation.
--
-- A reservation that is due later needs only the tokens that will not have refilled by then. One that is
-- due now may have more waiters behind it, so other waiters leave it one server's share of the tokens that
-- refilled while it waited. Otherwise a server far from Redis would get one claim per round trip, and a
-- nearby server would get all the rest.
local function reserved_in_bucket(reservation, op, servers)
  if reservation.due > 0 or op.waiter == 0 then
    return ceil(reservation.tokens - tokens_in(op.limit, max(0, reservation.due - now)))
  end
  local waited = min(now - reservation.since, 2 * MAX_LATENESS) / (reservation.priority > op.priority and 1 or servers)
  return max(reservation.tokens, floor(tokens_in(op.limit, waited)))
end

-- Adds up the tokens reserved for other servers' waiters that go before `op`. `tokens_reserved` returns
-- those of one reservation, and may also return a time before its expiry at which it will end.
local function count_reserved(op, tokens_reserved)
  local own = own_reservation(op)
  local since = own and own.since or now - op.age
  local servers = #op.stored.reservations + (own and 0 or 1)
  for _, reservation in ipairs(op.stored.reservations) do
    local ranks_higher = reservation.priority > op.priority
      or (reservation.priority == op.priority and reservation.since < since)
    if ranks_higher and reservation.server ~= me and reservation.headroom <= op.headroom
      and is_alive(reservation.server) then
      local tokens, ends = tokens_reserved(reservation, op, servers)
      if tokens > 0 then
        op.recheck_in = min(op.recheck_in, (ends or reservation.expires) - now)
        op.reserved = op.reserved + tokens
      end
    end
  end
end

-- Makes or updates a waiter's reservation. Unless it is due later, it lasts a little past `available_at`.
local function reserve(op, available_at)
  local stored, reservation = op.stored, own_reservation(op)
  stored.reservations = stored.reservations or {}
  if not reservation and #stored.reservations < MAX_RESERVATIONS then
    reservation = { server = me, waiter = op.waiter, priority = op.priority, since = now - op.age }
    table.insert(stored.reservations, reservation)
  end
  if reservation then
    reservation.tokens, reservation.headroom, reservation.due =
      op.amount, op.headroom, op.time > 0 and now + op.time or 0
    reservation.expires = (op.time > 0 and reservation.due or available_at) + RESERVATION_GRACE
    stored.dirty = true
  end
  return reservation
end

-- Returns by how much refill time a token bucket may exceed its capacity for this operation.
local function lateness_of(op)
  local has_waiters = op.stored.reservations and (op.kind == RESERVE or op.kind == TAKE and op.waiter > 0)
  return has_waiters and MAX_LATENESS or op.kind == TAKE and op.time or 0
end

-- A batch can hold takes for several waiters. A later one must not overtake an earlier one that was refused.
local function keep_waiters_in_order(op)
  local stored = op.stored
  if stored.refused_headroom and stored.refused_headroom <= op.headroom
    and stored.refused_priority >= op.priority then
    op.insufficient = true
  elseif op.insufficient then
    stored.refused_headroom, stored.refused_priority = op.headroom, op.priority
  end
end
