-- Fetches the keys' values, and finds whether any key has more than one token bucket. A call without
-- transactions is a health probe, which sets and deletes its one key.

local keys = redis.pcall('MGET', unpack(KEYS))
if keys.err then
  -- In a migrating slot, a key can expire after Redis has admitted the call. Nothing is written yet.
  local has_moved = string.find(keys.err, 'non local key') or string.find(keys.err, 'rehashing')
  return has_moved and { err = 'TRYAGAIN a key has left this node' } or keys
end
if #transactions == 0 then
  redis.call('SET', KEYS[1], '', 'PX', 1000)
  redis.call('DEL', KEYS[1])
end

local needs_all_kinds = string.byte(ARGV[5]) == 1
for position = 1, #KEYS do
  local value = keys[position]
  if value and #value > BALANCE_BYTES and string.byte(value, BALANCE_BYTES + 1 + ID_HIGH_BYTE) ~= 0 then
    needs_all_kinds = true
  end
end
