-- A fixed window, as in src/limit/fixed_window.rs.

-- Returns when `tokens` are there under a limit whose count returns all at once, at the time `ends`. A
-- number above the count stands for several callers, who need several windows.
local function available_after_reset(u, tokens, ends)
  local count = u.part.capacity
  if u.used + tokens <= count then
    return 0
  end
  return ends + floor((tokens - max(0, count - u.used) - 1) / count) * u.part.per
end

local Fixed = window_kind()
do
  local USAGE = '<dd' -- used, ends

  -- A window that is not open yet would open now.
  local function ends(u, s)
    return u.ends > s.time and u.ends or s.time + u.part.per
  end

  function Fixed.clear(u)
    u.used, u.ends = 0, 0
  end

  function Fixed.advance(u, s)
    if u.ends <= s.time then
      u.used = 0
    end
  end

  function Fixed.take(u, tokens, s)
    u.used, u.ends = u.used + countable(u, tokens), ends(u, s)
  end

  function Fixed.undo(u, op)
    if u.ends <= op.operand + u.part.per then
      Fixed.refund(u, op.amount)
      u.ends = u.used > 0 and u.ends or 0
    end
  end

  function Fixed.available_at(u, tokens, s)
    return available_after_reset(u, tokens, ends(u, s))
  end

  function Fixed.unused_at(u)
    return u.ends
  end

  function Fixed.back_in(u, span, s)
    return ends(u, s) <= s.time + span and u.part.capacity or 0
  end

  function Fixed.encode(u)
    return encode(USAGE, u.used, u.ends)
  end

  function Fixed.decode(u, bytes, at)
    u.used, u.ends, at = decode(USAGE, bytes, at)
    return at
  end
end
