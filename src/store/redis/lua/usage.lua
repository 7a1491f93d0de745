-- The state of one limit, as in src/limit/usage.rs. A usage `u` has its limit in `u.part`, and the part's
-- `kind` has these functions. `s` is the key's state, whose `time` every usage has been advanced to.
--
-- clear(u, s)                 makes it unused
-- advance(u, s, lateness)     returns the tokens that time has brought back
-- remaining(u, s)             gives the balance in whole tokens, which is negative in debt
-- take(u, tokens, s)          takes tokens
-- adjust(u, tokens, s)        gives tokens back, or takes them if the number is negative
-- undo(u, op, s)              undoes a take
-- available_at(u, tokens, s)  gives the time when that many tokens are there, not counting slots
-- unused_at(u, s)             gives the time from which it is as if it had never been used
-- back_in(u, span, s)         gives the tokens that are certain to come back within a span
-- encode(u, s)                gives its stored form
-- decode(u, bytes, at, s)     reads that form, and gives the position after it

local function nothing()
  return 0
end

local Bucket = {}
do
  local USAGE = '<ddd' -- whole, fraction, paused until

  function Bucket.clear(u, s)
    u.as_of = s.time
    fill(u, u.part.limit)
  end

  function Bucket.advance(u, _, lateness)
    refill(u, lateness)
  end

  function Bucket.remaining(u)
    return u.whole
  end

  function Bucket.take(u, tokens)
    u.whole = u.whole - tokens
  end

  Bucket.adjust, Bucket.available_at = adjust, time_when_available

  function Bucket.undo(u, op)
    refund(u, op.amount, op.time)
  end

  function Bucket.unused_at(u)
    return time_when_available(u, u.limit.capacity)
  end

  function Bucket.back_in(u, span)
    return floor(tokens_in(u.limit, span))
  end

  function Bucket.encode(u)
    return encode(USAGE, u.whole, u.fraction, u.paused_until)
  end

  function Bucket.decode(u, bytes, at, s)
    u.limit, u.as_of = u.part.limit, s.time
    u.whole, u.fraction, u.paused_until, at = decode(USAGE, bytes, at)
    return at
  end
end

-- The slots in use are those of the key's leases, which leases.lua keeps in `s.leases`.
local Slots = {
  clear = nothing, advance = nothing, take = nothing, adjust = nothing, undo = nothing, available_at = nothing,
  back_in = nothing
}
do
  local USAGE = '<dddd' -- slots in use, first expiry, number of leases, number of those that are callers'

  function Slots.remaining(u, s)
    return u.part.capacity - s.leases.slots
  end

  function Slots.unused_at(_, s)
    return s.leases.slots > 0 and s.leases:next_expiry() or 0
  end

  function Slots.encode(u, s)
    return encode(USAGE, s.leases.slots, Slots.unused_at(u, s), s.leases.count, s.leases.of_callers)
  end

  function Slots.decode(_, bytes, at, s)
    local leases, _ = s.leases, nil
    leases.slots, _, leases.count, leases.of_callers, at = decode(USAGE, bytes, at)
    return at
  end
end

-- Returns a new kind of window, with the functions that all windows share. Each counts tokens in `u.used`.
local function window_kind()
  local kind = {}

  function kind.remaining(u)
    return u.part.capacity - u.used
  end

  function kind.refund(u, tokens)
    u.used = max(0, u.used - tokens)
  end

  function kind.adjust(u, tokens, s)
    if tokens < 0 then
      kind.take(u, -tokens, s)
    else
      kind.refund(u, tokens)
    end
  end

  return kind
end

-- Returns how many of `tokens` a window counts. Its use may exceed its count by the largest debt.
local function countable(u, tokens)
  return min(tokens, max(0, u.part.capacity + MAX_DEBT - u.used))
end
