-- The live leases on one key.
--
-- A key may have thousands, so they are never all decoded. They stay in the stored value, sorted by expiry,
-- where a lease is found by a search for its id. A batch notes its changes beside them, and merges the two
-- when it saves the key.

local NO_CALL, ATTEMPT = string.rep('\0', 8), string.rep('\0', 8)
-- The records of an extension have this where a reservation has its priority: see extension.lua.
local LOWEST_PRIORITY = -2 ^ 31

local Leases = {}
do
  local LEASE = '<c16ic8c8c8dd' -- digest of the id, LOWEST_PRIORITY, owner, claims, call, slots, expires
  local EXPIRY_OFFSET = 52
  local methods = { __index = Leases }

  local function stored_lease(self, at)
    local lease, _ = { at = at }, nil
    lease.id, _, lease.owner, lease.claims, lease.call, lease.slots, lease.expires = decode(LEASE, self.value, at)
    return lease
  end

  local function stored_expiry(self, at)
    return (decode('<d', self.value, at + EXPIRY_OFFSET))
  end

  local function tally(self, lease, sign)
    self.slots, self.count = self.slots + sign * lease.slots, self.count + sign
    self.of_callers = self.of_callers + (lease.owner == ATTEMPT and 0 or sign)
  end

  -- The stored leases are those in `value` from `first` up to `last`, less those at the positions in `removed`.
  function Leases.new()
    return setmetatable({
      value = '', first = 1, last = 1, removed = {}, added = {}, added_by_id = {}, slots = 0, count = 0, of_callers = 0
    }, methods)
  end

  -- Adopts stored leases, and drops those that have expired. The totals must be set already. They are saved
  -- in the same value as the leases, and so differ only if an older server has dropped expired ones.
  function Leases:load(value, first, last, key_time)
    self.value, self.first, self.last = value, first, last
    if self.count * RECORD_BYTES ~= last - first then
      self.slots, self.count, self.of_callers = 0, 0, 0
      for at = first, last - 1, RECORD_BYTES do
        tally(self, stored_lease(self, at), 1)
      end
    end
    while self.first < last and stored_expiry(self, self.first) <= key_time do
      tally(self, stored_lease(self, self.first), -1)
      self.first = self.first + RECORD_BYTES
    end
  end

  function Leases:get(id)
    local at = not self.added_by_id[id] and string.find(self.value, id, self.first, true)
    while at and (at - self.first) % RECORD_BYTES ~= 0 do
      at = string.find(self.value, id, at + 1, true)
    end
    return self.added_by_id[id] or at and not self.removed[at] and stored_lease(self, at)
  end

  function Leases:insert(lease)
    local position = #self.added + 1
    while position > 1 and self.added[position - 1].expires > lease.expires do
      position = position - 1
    end
    table.insert(self.added, position, lease)
    self.added_by_id[lease.id] = lease
    tally(self, lease, 1)
  end

  -- `lease` is one that `get` returned.
  function Leases:remove(lease)
    if lease.at then
      self.removed[lease.at] = true
    end
    lease.is_removed, self.added_by_id[lease.id] = true, nil
    tally(self, lease, -1)
  end

  function Leases:next_expiry()
    while self.removed[self.first] do
      self.removed[self.first], self.first = nil, self.first + RECORD_BYTES
    end
    while self.added[1] and self.added[1].is_removed do
      table.remove(self.added, 1)
    end
    local stored = self.first < self.last and stored_expiry(self, self.first) or math.huge
    return min(stored, self.added[1] and self.added[1].expires or math.huge)
  end

  -- Returns the position of the first stored lease from `low` on that expires after `expires`.
  local function position_after(self, low, expires)
    local high = self.last
    while low < high do
      local middle = low + floor((high - low) / RECORD_BYTES / 2) * RECORD_BYTES
      if stored_expiry(self, middle) <= expires then
        low = middle + RECORD_BYTES
      else
        high = middle
      end
    end
    return low
  end

  -- Appends the stored form of the leases to the list `pieces`. Returns the last expiry, or zero.
  function Leases:append_to(pieces)
    local removed, next_removed, from, last_expiry = {}, 1, self.first, 0
    for at in pairs(self.removed) do
      removed[#removed + 1] = at
    end
    table.sort(removed)
    local function copy_up_to(to)
      while from < to do
        local stop = min(to, removed[next_removed] or to)
        if stop > from then
          pieces[#pieces + 1] = string.sub(self.value, from, stop - 1)
          from, last_expiry = stop, stored_expiry(self, stop - RECORD_BYTES)
        else
          from, next_removed = from + RECORD_BYTES, next_removed + 1
        end
      end
    end
    for _, it in ipairs(self.added) do
      if not it.is_removed then
        copy_up_to(position_after(self, from, it.expires))
        pieces[#pieces + 1] = encode(LEASE, it.id, LOWEST_PRIORITY, it.owner, it.claims, it.call, it.slots, it.expires)
        last_expiry = it.expires
      end
    end
    copy_up_to(self.last)
    return last_expiry
  end
end
