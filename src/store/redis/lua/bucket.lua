-- The arithmetic of a token bucket, which matches src/bucket/balance.rs. A balance keeps whole tokens and
-- the fraction apart, so that a slow refill is not rounded away when the balance is large.

local MAX_DEBT = 1e12
local QUOTA_FILL_TIME = 60e6 * (1 + 1e-12) -- a slower bucket is a quota; the margin absorbs rounding

local bucket_limits = {}
local function decode_limit(packed)
  local limit = bucket_limits[packed]
  if not limit then
    local capacity, rate, per = decode(LIMIT, packed)
    limit = { packed = packed, capacity = capacity, rate = rate, per = per / 1e3 }
    bucket_limits[packed] = limit
  end
  return limit
end

local function tokens_in(limit, span)
  return span * limit.rate / limit.per
end

local function add(b, tokens)
  local sum = b.fraction + tokens
  local whole = floor(sum)
  b.whole, b.fraction = b.whole + whole, sum - whole
end

-- Lowers the balance to `whole + extra` tokens if it is higher.
local function cap(b, whole, extra)
  if (b.whole - whole) + b.fraction > extra then
    b.whole, b.fraction = whole, 0
    add(b, extra)
  end
end

-- Returns the highest balance that the bucket may reach, as arguments for `cap`. A paused bucket holds one
-- token at most, so that no burst follows the pause. A paused quota also keeps whatever it has beyond that.
local function ceiling(b)
  local capacity = b.limit.capacity
  if b.paused_until <= b.as_of then
    return capacity, 0
  elseif b.whole < 1 or tokens_in(b.limit, QUOTA_FILL_TIME) >= capacity then
    return 1, 0
  elseif b.whole >= capacity then
    return capacity, 0
  end
  return b.whole, b.fraction
end

local function fill(b, limit)
  b.limit, b.whole, b.fraction, b.paused_until = limit, limit.capacity, 0, 0
end

local function can_take(b, tokens)
  return b.whole >= tokens and b.paused_until <= b.as_of
end

local function copy(to, from)
  to.limit, to.whole, to.fraction = from.limit, from.whole, from.fraction
  to.as_of, to.paused_until = from.as_of, from.paused_until
end

-- Adds the tokens earned since `b.as_of`. If the clock has gone back, none are added until it catches up.
local function refill(b, lateness)
  if b.paused_until > b.as_of and now > b.as_of then
    local resumed = min(now, b.paused_until)
    local whole, fraction = ceiling(b)
    add(b, tokens_in(b.limit, resumed - b.as_of))
    cap(b, whole, fraction)
    b.as_of = resumed
  end
  if now > b.as_of then
    add(b, tokens_in(b.limit, now - b.as_of))
    b.as_of = now
  end
  cap(b, b.limit.capacity, tokens_in(b.limit, lateness))
end

local function time_when_available(b, tokens)
  local paused_for, level = max(0, b.paused_until - b.as_of), b.whole + b.fraction
  if paused_for > 0 then
    local whole, fraction = ceiling(b)
    level = min(whole + fraction, level + tokens_in(b.limit, paused_for))
  end
  return b.as_of + paused_for + max(0, tokens - level) * b.limit.per / b.limit.rate
end

local function adjust(b, tokens)
  local whole, fraction = ceiling(b)
  add(b, tokens - floor(tokens))
  b.whole = b.whole + floor(tokens)
  cap(b, whole, fraction)
  if b.whole < -MAX_DEBT then
    b.whole, b.fraction = -MAX_DEBT, 0
  end
end

-- Undoes a take. Without it, the bucket would have been full since `full_at`, so the refill since then is deducted.
local function refund(b, tokens, full_at)
  adjust(b, max(0, tokens - tokens_in(b.limit, max(0, now - full_at))))
end

local function pause(b, span)
  if span > 0 then
    b.paused_until = max(b.paused_until, b.as_of + span)
    cap(b, ceiling(b))
  end
end
