-- The stored form of a key that has more than one token bucket, in version 2.
--
-- A server that knows only format 1 would overwrite a value that it cannot read. So the value is still a
-- valid one in format 1, and the rest is in records that such a server takes for reservations. It ignores
-- them because of their priority, and writes them back unchanged until they expire. In order, the value has:
--
-- BALANCE       the token bucket that older servers use. If the key's limit is one token bucket, it is that one
-- CHUNKs        these hold a HEADER, the key's STATE and what sharing.lua saves, padded with zeros
-- LEASEs        see leases.lua
-- RESERVATIONs

local Extension = {}
do
  local CHUNK, CHUNK_BYTES = '<c16ic32d', 48 -- content, LOWEST_PRIORITY, more content, expires
  local HEADER, HEADER_BYTES = '<c8H', 10 -- TAG, length of the content
  local NAME = 'limits\255'
  local TAG = NAME .. '\2' -- the last byte is the version
  local UNUSED_BUCKET = encode(LIMIT, 1, 1, 1e9)

  local function read(stored, value, at)
    local tag, length = decode(HEADER, value, at)
    assert(tag == TAG)
    local chunks = {}
    for _ = 1, ceil((HEADER_BYTES + length) / CHUNK_BYTES) do
      local first, _, second, _, after = decode(CHUNK, value, at)
      chunks[#chunks + 1], at = first .. second, after
    end
    local content = string.sub(table.concat(chunks), HEADER_BYTES + 1, HEADER_BYTES + length)
    local s, rest = KeyState.decode(content, 1)
    Sharing.decode(stored, content, rest)
    if #s.limits == 0 then
      s = KeyState.of_bucket(stored, s.leases, s.usages)
    end
    local reservations = #value + 1
    while reservations > at and string.byte(value, reservations - RECORD_BYTES + ID_HIGH_BYTE) == 0 do
      reservations = reservations - RECORD_BYTES
    end
    s.leases:load(value, at, reservations, max(now, s.time))
    stored.state = s
    return reservations
  end

  -- Reads the extension at `at` into `stored.state`, and returns the position of the reservations. An
  -- invalid one was not written by this script, and is treated as missing.
  function Extension.load(stored, value, at)
    local tag = decode(HEADER, value, at)
    stored.has_unknown_version = tag ~= TAG and string.sub(tag, 1, #NAME) == NAME
    local is_valid, reservations = pcall(read, stored, value, at)
    return is_valid and reservations or #value + 1
  end

  -- Makes `s` the key's state. A key that is left with one token bucket loses its extension.
  function Extension.set_state(stored, s)
    if s.limits.is_one_bucket then
      copy(stored, s.usages[1])
    elseif not stored.limit then
      stored.as_of = now
      fill(stored, decode_limit(UNUSED_BUCKET))
    end
    stored.state, stored.dirty = (#s.usages > 1 or not s.limits.is_one_bucket) and s or nil, true
  end

  -- Returns the whole value, and the time until which it is needed.
  function Extension.add(stored, balance, reservations, needed_until)
    local s = stored.state
    local content = KeyState.encode(s, s.limits.is_one_bucket) .. Sharing.encode(stored)
    local chunks = ceil((HEADER_BYTES + #content) / CHUNK_BYTES)
    content = encode(HEADER, TAG, #content) .. content .. string.rep('\0', CHUNK_BYTES)
    local pieces = { balance }
    for chunk = 1, chunks do
      pieces[1 + chunk] = ''
    end
    needed_until = max(needed_until, KeyState.needed_until(s), s.leases:append_to(pieces))
    for chunk = 1, chunks do
      local first, second = decode('c16c32', content, (chunk - 1) * CHUNK_BYTES + 1)
      pieces[1 + chunk] = encode(CHUNK, first, LOWEST_PRIORITY, second, needed_until)
    end
    table.insert(pieces, reservations)
    return table.concat(pieces), needed_until
  end
end
