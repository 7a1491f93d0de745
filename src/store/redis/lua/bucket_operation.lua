-- One operation on a key that has one token bucket and nothing else. This most common case is kept apart
-- from operation.lua, so that it needs no allocation.

-- flags, reserved tokens, time until the reservations must be checked again, LIMIT, whole, fraction, pause left
local BUCKET_READING = '<Bddc24ddd'
local INSUFFICIENT, IS_REPEAT = 1, 2 -- flags

-- Copies the bucket's current state into `op`, and sets `op.insufficient` if the bucket cannot grant the take.
local function read_bucket(op, limit)
  local stored = op.stored
  if stored.limit then
    copy(op, stored)
    refill(op, stored.reservations and lateness_of(op) or op.kind == TAKE and op.time or 0)
    if op.limit ~= limit and can_take(op, op.limit.capacity) then
      fill(op, limit)
    elseif op.limit ~= limit and op.replaces_limit == 1 then
      op.limit = limit
      cap(op, ceiling(op))
    end
  else
    op.as_of = now
    fill(op, limit)
  end
  if stored.reservations and (op.kind == TAKE or op.kind == RESERVE) then
    count_reserved(op, reserved_in_bucket)
  end
  op.insufficient = op.kind == TAKE and not can_take(op, op.amount + op.operand + op.reserved)
end

local function change_bucket(op)
  local kind = op.kind
  if kind == TAKE then
    op.whole = op.whole - (op.insufficient and 0 or op.amount)
    if op.stored.reservations then
      release(op)
    end
  elseif kind == ADJUST then
    adjust(op, op.amount)
  elseif kind == FOLLOW then
    adjust(op, op.amount)
    cap(op, op.operand, 0)
  elseif kind == REFUND then
    refund(op, op.amount, op.time)
  elseif kind == PAUSE then
    pause(op, op.time)
  elseif kind == RESET then
    fill(op, op.limit)
  end
end

-- Stores the operation's result, and returns its reading.
local function commit_bucket(op, granted, is_repeat)
  local stored, kind = op.stored, op.kind
  if kind == TAKE or (kind ~= READ and kind < RENEW_LEASE) then
    local limit_changed = stored.limit and stored.limit ~= op.limit
    if granted then
      change_bucket(op)
    end
    if granted or limit_changed then
      copy(stored, op)
      stored.dirty = true
      if stored.reservations and (kind ~= TAKE or limit_changed) then
        stored.should_publish = true
      end
    end
  elseif kind == RESERVE then
    reserve(op, time_when_available(op, op.reserved + op.amount + op.headroom))
    if not stored.limit then
      copy(stored, op)
    end
  elseif kind == RELEASE and release(op) then
    stored.dirty, stored.should_publish = true, true
  end
  return encode(BUCKET_READING, is_repeat and IS_REPEAT or op.insufficient and INSUFFICIENT or 0, op.reserved,
    op.recheck_in, op.limit.packed, op.whole, op.fraction, max(0, op.paused_until - op.as_of))
end

-- Most decisions are a PLAIN_TAKE from a stored bucket that has the tokens already, and that nobody waits for.
-- This applies one without an operation's bookkeeping. Otherwise it changes nothing, and returns nothing.
local function try_plain_take(stored, packed_limit, tokens, left)
  local limit = stored.limit
  if limit and limit.packed == packed_limit and not (stored.reservations or stored.state or stored.has_unknown_version)
    and can_take(stored, tokens + left) and tokens + left <= limit.capacity then
    if stored.as_of < now or stored.whole >= limit.capacity then
      refill(stored, 0)
    end
    stored.whole, stored.dirty = stored.whole - tokens, true
    return encode(BUCKET_READING, 0, 0, math.huge, packed_limit, stored.whole, stored.fraction, 0)
  end
end
