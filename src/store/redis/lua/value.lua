-- A key's value in format 1, which is one BALANCE followed by any number of RESERVATIONs. A key that has
-- more than one token bucket has an extension between the two: see extension.lua.

local BALANCE = '<c24dddd' -- LIMIT, whole, fraction, as of, paused until
local RESERVATION = '<c8diddddd' -- server, waiter id, priority, since, tokens, headroom, due, expires
local BALANCE_BYTES, RECORD_BYTES = 56, 60
-- This byte of a reservation is zero, as a server's id has 48 bits. In the extension's first record it is not.
local ID_HIGH_BYTE = 7
local MAX_TTL_MS = 3e14 -- ten thousand years, which Redis can still add to its clock
local NO_RESERVATIONS = {}

-- The functions for all other kinds of limit, which are defined only if the batch needs them.
local all_kinds

-- Decodes a stored key, dropping expired reservations. A value with an invalid length was not written
-- by this script, and is treated as a missing key.
local function load(value)
  local stored = {
    reservations = false, limit = false, whole = 0, fraction = 0, as_of = 0, paused_until = 0, dirty = false,
    exists = value and true
  }
  if value and #value >= BALANCE_BYTES and (#value - BALANCE_BYTES) % RECORD_BYTES == 0 then
    local packed, at
    packed, stored.whole, stored.fraction, stored.as_of, stored.paused_until, at = decode(BALANCE, value)
    stored.limit = decode_limit(packed)
    if all_kinds and at < #value and string.byte(value, at + ID_HIGH_BYTE) ~= 0 then
      at = all_kinds.load_extension(stored, value, at)
    end
    while at < #value do
      local r = {}
      r.server, r.waiter, r.priority, r.since, r.tokens, r.headroom, r.due, r.expires, at =
        decode(RESERVATION, value, at)
      if r.expires > now then
        stored.reservations = stored.reservations or {}
        table.insert(stored.reservations, r)
      end
    end
  end
  return stored
end

local function save(key, stored)
  if stored.state then
    all_kinds.review_reservations(stored)
  end
  local value = encode(BALANCE, stored.limit.packed, stored.whole, stored.fraction, stored.as_of, stored.paused_until)
  local needed_until, others_wait, reservations = time_when_available(stored, stored.limit.capacity), false, ''
  for _, r in ipairs(stored.reservations or NO_RESERVATIONS) do
    reservations = reservations
      .. encode(RESERVATION, r.server, r.waiter, r.priority, r.since, r.tokens, r.headroom, r.due, r.expires)
    needed_until, others_wait = max(needed_until, r.expires), others_wait or r.server ~= me
  end
  if stored.state then
    value, needed_until = all_kinds.add_extension(stored, value, reservations, needed_until)
  elseif stored.reservations then
    value = value .. reservations
  end
  if needed_until > now then
    local ttl = min(ceil((needed_until - now) / 1e3) + 1, MAX_TTL_MS)
    redis.call('SET', key, value, 'PX', string.format('%d', ttl))
  elseif stored.exists then
    -- After any write, even a DEL of nothing, Redis lets the rest of a script exceed maxmemory.
    redis.call('DEL', key)
  end
  if others_wait and stored.should_publish or stored.has_lapsed_reservation then
    redis.pcall('PUBLISH', ARGV[3], me .. key)
  end
end
