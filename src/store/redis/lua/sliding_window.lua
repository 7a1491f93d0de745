-- A sliding window, as in src/limit/sliding_window.rs. Its log stays packed in a string, oldest entry
-- first, because most operations touch only its two ends.

local Sliding = window_kind()
do
  local USAGE = '<ddBHc0' -- used, open until, the size of an entry, the log
  -- An entry is its expiry and its tokens. It has the smaller size until the numbers outgrow that.
  local NARROW, WIDE, MAX_NARROW_TOKENS = 10, 13, 2 ^ 24 - 1
  local ENTRY = { [NARROW] = '<I7I3', [WIDE] = '<I7I6' }
  local ENTRIES_PER_WINDOW, MAX_ENTRIES = 50, 52

  -- Iterates over the entries, and gives each one's expiry and tokens.
  local function entries(u)
    local log, format, at = u.log, ENTRY[u.size], 1
    return function()
      if at < #log then
        local expires, tokens
        expires, tokens, at = decode(format, log, at)
        return expires, tokens
      end
    end
  end

  local function newest(u)
    if u.log == '' then
      return 0, 0
    end
    local expires, tokens = decode(ENTRY[u.size], u.log, #u.log - u.size + 1)
    return expires, tokens
  end

  -- Rewrites the log with entries of this size, less up to `cancelled` tokens of those that expire at
  -- `from` or later, oldest first.
  local function rewrite(u, size, from, cancelled)
    local kept, left = {}, nil
    for expires, tokens in entries(u) do
      local part = expires >= from and min(cancelled, tokens) or 0
      cancelled, left, u.used = cancelled - part, tokens - part, u.used - part
      kept[#kept + 1] = left > 0 and encode(ENTRY[size], expires, left) or nil
    end
    if left == 0 then
      -- Otherwise the next use would join an older entry, and delay that entry's tokens.
      u.open_until = 0
    end
    u.log, u.size = table.concat(kept), size
  end

  function Sliding.clear(u)
    u.used, u.open_until, u.size, u.log = 0, 0, NARROW, ''
  end

  function Sliding.advance(u, s)
    while u.log ~= '' do
      local expires, tokens, rest = decode(ENTRY[u.size], u.log)
      if expires > s.time then
        return
      end
      u.used, u.log = u.used - tokens, string.sub(u.log, rest)
    end
  end

  function Sliding.take(u, tokens, s)
    tokens = countable(u, tokens)
    if tokens == 0 then
      return
    end
    u.used = u.used + tokens
    if u.size == NARROW and u.used > MAX_NARROW_TOKENS then
      rewrite(u, WIDE, 0, 0)
    end
    local expires, last_expires, last_tokens = s.time + u.part.per, newest(u)
    local is_open = s.time < u.open_until or #u.log >= MAX_ENTRIES * u.size
    if last_tokens > 0 and (is_open or expires <= last_expires) then
      u.log = string.sub(u.log, 1, -u.size - 1)
        .. encode(ENTRY[u.size], max(expires, last_expires), last_tokens + tokens)
    else
      u.log = u.log .. encode(ENTRY[u.size], expires, tokens)
      u.open_until = s.time + floor(u.part.per / ENTRIES_PER_WINDOW) + 1
    end
  end

  function Sliding.refund(u, tokens)
    rewrite(u, u.size, 0, tokens)
  end

  function Sliding.undo(u, op, s)
    local expires = op.operand + u.part.per
    if expires > s.time then
      rewrite(u, u.size, expires, op.amount)
    end
  end

  function Sliding.available_at(u, tokens, s)
    local count = u.part.capacity
    local windows = floor(max(0, tokens - 1) / count)
    local lacking, available = u.used + tokens - (windows + 1) * count, s.time
    for expires, returned in entries(u) do
      if lacking <= 0 then
        break
      end
      lacking, available = lacking - returned, expires
    end
    return available + windows * u.part.per
  end

  function Sliding.unused_at(u)
    return (newest(u))
  end

  function Sliding.back_in(u, span, s)
    if span > u.part.per * (1 + 1 / ENTRIES_PER_WINDOW) then
      return u.part.capacity
    end
    local back = 0
    for expires, tokens in entries(u) do
      back = back + (expires <= s.time + span and tokens or 0)
    end
    return back
  end

  function Sliding.encode(u)
    return encode(USAGE, u.used, u.open_until, u.size, #u.log, u.log)
  end

  function Sliding.decode(u, bytes, at)
    u.used, u.open_until, u.size, u.log, at = decode(USAGE, bytes, at)
    assert(ENTRY[u.size] and #u.log % u.size == 0)
    return at
  end
end
