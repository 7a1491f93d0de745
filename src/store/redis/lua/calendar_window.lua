-- A calendar window, as in src/limit/calendar_window.rs. Its `start` and `ends` are in seconds.
--
-- Lua has no time zones, so the caller sends the windows around the time that it last saw on Redis's clock.
-- If one is missing, the script writes nothing and asks for it, so the caller's own clock plays no part.

local missing_windows = {} -- a set, in which each is a second and a calendar

local Calendar = window_kind()
do
  local WINDOW = '<ddHc0' -- start, end, calendar
  local USAGE = '<ddd' -- used, start, end
  local CALENDAR_OFFSET = 18 -- a calendar is the end of a PART, from its period on
  local windows, _, _, latest_second, position = {}, decode(SETTINGS, ARGV[5])
  while position < #ARGV[5] do
    local window, calendar = {}, nil
    window.start, window.ends, calendar, position = decode(WINDOW, ARGV[5], position)
    windows[calendar] = windows[calendar] or {}
    table.insert(windows[calendar], window)
  end

  -- A key outlives its window until every server has seen a later time, which each does twice a second.
  -- So a clock that steps back finds either the window's use, or a caller that knows that it has ended.
  Calendar.kept_for = 2e6

  -- Returns a time that never goes back, which decides which window is open.
  local function latest(s)
    return max(now, latest_second * 1e6, floor(s.time / 1e6) * 1e6)
  end

  local function current(u, s)
    if u.used > 0 then
      return u.start, u.ends
    end
    local second, calendar = floor(latest(s) / 1e6), string.sub(u.part.packed, CALENDAR_OFFSET)
    for _, window in ipairs(windows[calendar] or {}) do
      if window.start <= second and second < window.ends then
        return window.start, window.ends
      end
    end
    missing_windows[encode('<d', second) .. calendar] = true
    return second, second + 1
  end

  function Calendar.clear(u)
    u.used, u.start, u.ends = 0, 0, 0
  end

  function Calendar.advance(u, s)
    if u.ends * 1e6 <= latest(s) then
      u.used = 0
    end
  end

  function Calendar.take(u, tokens, s)
    u.start, u.ends = current(u, s)
    u.used = u.used + countable(u, tokens)
  end

  function Calendar.undo(u, op, s)
    if latest(s) - max(0, s.time - op.operand) >= u.start * 1e6 then
      Calendar.refund(u, op.amount)
    end
  end

  function Calendar.available_at(u, tokens, s)
    local _, ends = current(u, s)
    return available_after_reset(u, tokens, ends * 1e6)
  end

  function Calendar.unused_at(u)
    return u.used > 0 and u.ends * 1e6 or 0
  end

  function Calendar.back_in(u, span, s)
    local _, ends = current(u, s)
    return ends * 1e6 <= now + span and u.part.capacity or 0
  end

  function Calendar.encode(u)
    return encode(USAGE, u.used, u.start, u.ends)
  end

  function Calendar.decode(u, bytes, at)
    u.used, u.start, u.ends, at = decode(USAGE, bytes, at)
    return at
  end
end
