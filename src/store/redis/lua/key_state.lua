-- The state of a key with any limits, as in src/limit/combined.rs. Its `usages` are those of the limits in
-- force, in order, and then those of limits that have left the key but are still in use.

local KeyState = {}
do
  local PART = '<Bc24Bc0' -- kind, LIMIT, time zone. Only a token bucket has a rate in its LIMIT
  -- time, paused until, the PARTs in force, the remembered PARTs. Each one's usage follows, in that order.
  local STATE = '<ddHc0Hc0'
  local KINDS = { [0] = Bucket, Sliding, Fixed, Calendar, Slots }
  KeyState.MAX_REMEMBERED = 16

  -- Decodes a LIMIT or a list of PARTs. Equal limits give the same table.
  local known_limits = {}
  function KeyState.limits(packed)
    if #packed == LIMIT_BYTES then
      packed = encode(PART, 0, packed, 0, '')
    end
    local limits, at = known_limits[packed], 1
    if limits then
      return limits
    end
    limits = { packed = packed }
    while at < #packed do
      local code, packed_limit, _, after = decode(PART, packed, at)
      local limit, kind = decode_limit(packed_limit), assert(KINDS[code])
      table.insert(limits, {
        packed = string.sub(packed, at, after - 1), kind = kind, limit = limit, capacity = limit.capacity,
        per = ceil(limit.per)
      })
      limits.has_slots, at = limits.has_slots or kind == Slots, after
    end
    limits.is_one_bucket = #limits == 1 and limits[1].kind == Bucket
    known_limits[packed] = limits
    return limits
  end

  local function shares_usage(a, b)
    return a.kind == b.kind and a.limit.per == b.limit.per
  end

  local function position_of(part, usages)
    for position, u in ipairs(usages) do
      if shares_usage(u.part, part) then
        return position
      end
    end
  end

  local function new_usage(part, s)
    local u = { part = part }
    part.kind.clear(u, s)
    return u
  end

  local function is_unused(u, s)
    return u.part.kind.unused_at(u, s) <= s.time
  end

  function KeyState.forget_unused(s)
    for position = #s.usages, #s.limits + 1, -1 do
      if is_unused(s.usages[position], s) then
        table.remove(s.usages, position)
      end
    end
  end

  function KeyState.unused(limits, leases, key_time)
    local s = { limits = limits, usages = {}, leases = leases, time = key_time, paused_until = 0 }
    for position, part in ipairs(limits) do
      s.usages[position] = new_usage(part, s)
    end
    return s
  end

  -- Returns the state of a key that has the token bucket `b` in force, and remembers the usages `former`.
  function KeyState.of_bucket(b, leases, former)
    local s = KeyState.unused(KeyState.limits(b.limit.packed), leases, b.as_of)
    copy(s.usages[1], b)
    s.paused_until = b.paused_until
    for _, u in ipairs(former) do
      -- An older server may have given the bucket the period of a remembered one.
      s.usages[#s.usages + 1] = not shares_usage(u.part, s.limits[1]) and u or nil
    end
    return s
  end

  -- Returns a copy of the state as of now. If the clock has gone back, the key's time waits for it.
  function KeyState.advanced(from, lateness)
    local s = {
      limits = from.limits, usages = {}, leases = from.leases, time = max(now, from.time),
      paused_until = from.paused_until
    }
    for position, original in ipairs(from.usages) do
      local u = {}
      for field, value in pairs(original) do
        u[field] = value
      end
      u.part.kind.advance(u, s, lateness)
      s.usages[position] = u
    end
    KeyState.forget_unused(s)
    return s
  end

  -- Applies one of the kinds' functions to every limit in force.
  function KeyState.each(s, name, argument)
    for position, part in ipairs(s.limits) do
      part.kind[name](s.usages[position], argument, s)
    end
  end

  -- Returns the most tokens that could be taken now.
  function KeyState.available(s, skips_slots)
    local least = s.paused_until > s.time and 0 or math.huge
    for position, part in ipairs(s.limits) do
      if not (skips_slots and part.kind == Slots) then
        least = min(least, part.kind.remaining(s.usages[position], s))
      end
    end
    return max(0, least)
  end

  -- Returns true if `tokens` can only be taken after a lease ends.
  function KeyState.lacks_slots(s, tokens)
    for _, part in ipairs(s.limits) do
      if part.kind == Slots then
        return s.leases.slots + tokens > part.capacity
      end
    end
  end

  -- Returns when `tokens` are there, not counting slots.
  function KeyState.available_at(s, tokens)
    local last = max(s.time, s.paused_until)
    for position, part in ipairs(s.limits) do
      last = max(last, part.kind.available_at(s.usages[position], tokens, s))
    end
    return last
  end

  function KeyState.is_full_and_unpaused(s)
    for position = 1, #s.limits do
      if not is_unused(s.usages[position], s) then
        return false
      end
    end
    return s.paused_until <= s.time
  end

  -- Only token buckets lose anything to a pause.
  function KeyState.pause(s, span)
    s.paused_until = max(s.paused_until, s.time + span)
    for position, part in ipairs(s.limits) do
      if part.kind == Bucket then
        pause(s.usages[position], s.paused_until - s.time)
      end
    end
  end

  -- Gives a usage another limit. A token bucket gains `growth` tokens, up to its ceiling.
  local function set_part(u, part, growth)
    if part.kind == Bucket and u.limit ~= part.limit then
      u.limit, u.whole = part.limit, max(u.whole + growth, -MAX_DEBT)
      cap(u, ceiling(u))
    end
    u.part = part
    return u
  end

  -- Puts other limits in force, as rule L6 describes. The key may then remember too many.
  function KeyState.set_limits(s, limits)
    local former, usages = s.usages, {}
    for position, part in ipairs(limits) do
      local same = position_of(part, former)
      if s.limits.is_one_bucket and limits.is_one_bucket and (same or 1) == 1 then
        -- One token bucket takes over another's balance, unless it has its own to return to.
        local u = table.remove(former, 1)
        usages[position] = can_take(u, u.limit.capacity) and new_usage(part, s) or set_part(u, part, 0)
      elseif same then
        local u = table.remove(former, same)
        usages[position] = set_part(u, part, part.capacity - u.part.capacity)
      else
        usages[position] = new_usage(part, s)
      end
    end
    for _, u in ipairs(former) do
      table.insert(usages, u)
    end
    s.limits, s.usages = limits, usages
    KeyState.forget_unused(s)
    KeyState.pause(s, 0)
  end

  -- Forgets the limits that would be unused soonest, but never the leases, until few enough are remembered.
  function KeyState.forget_excess(s)
    while #s.usages > KeyState.MAX_REMEMBERED do
      local soonest, soonest_at = nil, math.huge
      for position = #s.limits + 1, #s.usages do
        local u = s.usages[position]
        local unused_at = u.part.kind.unused_at(u, s)
        if u.part.kind ~= Slots and unused_at < soonest_at then
          soonest, soonest_at = position, unused_at
        end
      end
      table.remove(s.usages, soonest)
    end
  end

  -- Returns the limit that an upstream's report is about, as rule L11 describes. Of several fixed windows,
  -- it is the shortest that could last as long as `resets_after`, or else the longest.
  local function reported_usage(s, resets_after)
    local shortest, fixed, fixed_misfit
    for position, part in ipairs(s.limits) do
      local u, misfit = s.usages[position], max(0, resets_after - part.per)
      if part.kind ~= Slots and (not shortest or part.per < shortest.part.per) then
        shortest = u
      end
      if part.kind == Fixed and resets_after >= 0
        and (not fixed or misfit < fixed_misfit or misfit == fixed_misfit and part.per < fixed.part.per) then
        fixed, fixed_misfit = u, misfit
      end
    end
    return fixed or shortest
  end

  function KeyState.follow(s, at_most, resets_after)
    local u = reported_usage(s, resets_after)
    local kind = u and u.part.kind
    if kind == Bucket then
      cap(u, at_most, 0)
    elseif kind and kind.remaining(u) > at_most then
      kind.take(u, kind.remaining(u) - at_most, s)
    end
    if kind == Fixed and resets_after >= 0 then
      u.ends = s.time + resets_after
      Fixed.advance(u, s)
    end
  end

  -- Returns the time until which the key must be stored, not counting its leases.
  function KeyState.needed_until(s)
    local last = s.paused_until
    for _, u in ipairs(s.usages) do
      last = max(last, u.part.kind.unused_at(u, s) + (u.part.kind.kept_for or 0))
    end
    return last
  end

  function KeyState.encode(s, omits_limits_in_force)
    local in_force, remembered, usages = omits_limits_in_force and '' or s.limits.packed, '', ''
    for position, u in ipairs(s.usages) do
      if position > #s.limits then
        remembered = remembered .. u.part.packed
      end
      if position > #s.limits or not omits_limits_in_force then
        usages = usages .. u.part.kind.encode(u, s)
      end
    end
    return encode(STATE, s.time, s.paused_until, #in_force, in_force, #remembered, remembered) .. usages
  end

  -- Returns a state, whose leases have only their totals, and the position after it.
  function KeyState.decode(bytes, at)
    local s, in_force, remembered = { usages = {}, leases = Leases.new() }, nil, nil
    s.time, s.paused_until, in_force, remembered, at = decode(STATE, bytes, at)
    s.limits = KeyState.limits(in_force)
    for position, part in ipairs(KeyState.limits(in_force .. remembered)) do
      s.usages[position] = { part = part }
      at = part.kind.decode(s.usages[position], bytes, at, s)
    end
    return s, at
  end
end
