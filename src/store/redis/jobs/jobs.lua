-- Every operation on stored jobs. `storage.rs` in `store/jobs/` says what each one promises.
--
-- ARGV starts with the operation, the format version, this server's id and its lease in
-- milliseconds. The reply is the time in microseconds and a list. Job numbers and block keys stay
-- text, since Lua would print large numbers with an exponent.

local totals, jobs, listing, idle, queued, running, changed, servers = unpack(KEYS, 1, 8)
-- These two belong to one job: a hash of its blocks, and the keys of its blocks of items.
local blocks, item_keys = KEYS[9], KEYS[10]
local version, server, lease = tonumber(ARGV[2]), ARGV[3], tonumber(ARGV[4])

local call = redis.call
local time = call('TIME')
local micros = time[1] * 1000000 + time[2]
local now = math.floor(micros / 1000)

-- The blocks of this kind hold items.
local ITEMS = '1'
-- A poll moves or returns this many jobs of one kind at most, so that it stays short.
local MAX_POLLED = 1000
-- A job's values are fields of `jobs`, each named with one of these prefixes and the job's id.
local PARTS = { 'input:', 'control:', 'progress:' }

local position = 4
local function argument()
  position = position + 1
  return ARGV[position]
end

-- Returns the next three arguments. An empty one stands for none.
local function parts_argument()
  return { argument(), argument(), argument() }
end

-- Returns a job's three parts, and whether it runs here, elsewhere or nowhere.
local function state_of(id)
  local state = call('HMGET', jobs, PARTS[1] .. id, PARTS[2] .. id, PARTS[3] .. id)
  local runner = call('ZSCORE', running, id)
  state[4] = runner and (tonumber(runner) == tonumber(server) and 'here' or 'elsewhere') or ''
  return state
end

local function has_parts(state, expected)
  for i = 1, 3 do
    if expected[i] ~= '' and expected[i] ~= state[i] then return false end
  end
  return true
end

local function row_of(id)
  local values = call('HMGET', jobs, 'number:' .. id, 'owner:' .. id, 'definition:' .. id)
  return values[1] and { id, values[1], values[2], values[3], state_of(id) } or nil
end

-- `listing` is sorted by text. Each job is in it twice: in the group of all jobs, and in its owner's.
local function group_of(owner)
  return owner and redis.sha1hex(owner) .. ':' or 'all:'
end

-- Numbers have 20 digits, so that they sort as text. A colon sorts after every digit.
local function listed_before(group, number, max)
  return call('ZREVRANGEBYLEX', listing, '(' .. group .. number, '[' .. group, 'LIMIT', 0, max)
end

-- An entry of `changed` names the server too, so that a new job with the id of a deleted one cannot
-- keep the deletion from the server that ran it.
local function report_change(id, runner)
  if tonumber(runner) ~= tonumber(server) then call('ZADD', changed, runner, runner .. ':' .. id) end
end

local function unschedule(id)
  local runner = call('ZSCORE', running, id)
  if runner then call('ZREM', changed, runner .. ':' .. id) end
  for _, set in ipairs({ idle, queued, running }) do call('ZREM', set, id) end
end

local function schedule(id, how, since)
  local runner = call('ZSCORE', running, id)
  if how == 'changed' and runner then
    report_change(id, runner)
  elseif how == 'running' then
    if tonumber(runner) ~= tonumber(server) then
      unschedule(id)
      call('ZADD', running, server, id)
      call('ZADD', servers, now + lease, server)
    end
  else
    unschedule(id)
    if how == 'queued' then call('ZADD', queued, now, id) else call('ZADD', idle, since, id) end
  end
end

local operations = {}

function operations.get()
  return { row_of(argument()) }
end

local function rows_of(ids, bytes_left)
  local rows = {}
  for _, id in ipairs(ids) do
    if bytes_left <= 0 then break end
    local row = row_of(id)
    rows[#rows + 1] = row
    bytes_left = bytes_left - (row and row[4] and #row[4] or 0)
  end
  return rows
end

function operations.list()
  local has_owner, owner, before, max = argument() == '1', argument(), argument(), argument()
  local group, ids = group_of(has_owner and owner), {}
  for i, entry in ipairs(listed_before(group, before, max)) do
    ids[i] = entry:sub(#group + #before + 1)
  end
  return rows_of(ids, tonumber(argument()))
end

function operations.active()
  local max, ids = tonumber(argument()), {}
  for _, set in ipairs({ running, queued }) do
    for _, id in ipairs(call('ZRANGEBYSCORE', set, '-inf', '+inf', 'LIMIT', 0, max - #ids)) do
      ids[#ids + 1] = id
    end
  end
  return rows_of(ids, tonumber(argument()))
end

local function read_blocks(kind, keys, bytes_left)
  local found = {}
  for _, key in ipairs(keys) do
    if bytes_left <= 0 then break end
    local value = call('HGET', blocks, kind .. ':' .. key)
    if value then
      found[#found + 1] = { key, value }
      bytes_left = bytes_left - #value
    end
  end
  return found
end

function operations.blocks()
  local max_bytes, kind = tonumber(argument()), argument()
  return read_blocks(kind, { unpack(ARGV, position + 1) }, max_bytes)
end

function operations.items()
  local max_bytes, first, last = tonumber(argument()), argument(), argument()
  local reaching = call('ZRANGEBYSCORE', item_keys, last, '+inf', 'LIMIT', 0, 1)[1]
  local keys = call('ZRANGEBYSCORE', item_keys, first, reaching or last, 'LIMIT', 0, MAX_POLLED)
  return read_blocks(ITEMS, keys, max_bytes)
end

function operations.write()
  local id, number, owner, definition = argument(), argument(), argument(), argument()
  local expected, new = parts_argument(), parts_argument()
  local how, since, added_bytes, max_bytes = argument(), argument(), argument(), argument()
  local stored_number, is_new = call('HGET', jobs, 'number:' .. id), definition ~= ''
  if is_new then
    local first = '[' .. group_of() .. number
    local is_taken = call('ZRANGEBYLEX', listing, first, first .. '\255', 'LIMIT', 0, 1)[1]
    if stored_number or is_taken then return { 'mismatch', {} } end
  elseif stored_number ~= number then
    return { 'mismatch', {} }
  elseif not has_parts(state_of(id), expected) then
    return { 'conflict', state_of(id) }
  end
  local total_bytes = tonumber(call('HGET', totals, 'bytes') or 0)
  if max_bytes ~= '' and total_bytes + added_bytes > tonumber(max_bytes) then
    return { 'full', {} }
  end

  -- A full Redis refuses only a script's first write, and only if that could use more memory. So
  -- it refuses a write that adds blocks, and lets a job be stopped.
  if added_bytes == '0' then call('HDEL', totals, 'none') end
  call('HINCRBY', totals, 'bytes', added_bytes)
  call('HINCRBY', jobs, 'bytes:' .. id, added_bytes)
  if is_new then
    call('HSET', totals, 'version', version)
    call('HINCRBY', totals, 'jobs', 1)
    call('HSET', jobs, 'number:' .. id, number, 'owner:' .. id, owner, 'definition:' .. id, definition)
    call('ZADD', listing, 0, group_of() .. number .. id, 0, group_of(owner) .. number .. id)
  end
  while position < #ARGV do
    local kind, key, value = argument(), argument(), argument()
    call('HSET', blocks, kind .. ':' .. key, value)
    if kind == ITEMS then call('ZADD', item_keys, key, key) end
  end
  for i = 1, 3 do
    if new[i] ~= '' then call('HSET', jobs, PARTS[i] .. id, new[i]) end
  end
  schedule(id, how, since)
  return { 'done', state_of(id) }
end

function operations.delete()
  local id, number, expected = argument(), argument(), parts_argument()
  local values = call('HMGET', jobs, 'number:' .. id, 'owner:' .. id, 'bytes:' .. id)
  if values[1] ~= number or not has_parts(state_of(id), expected) then return { 0 } end
  local runner = call('ZSCORE', running, id)
  call('UNLINK', blocks, item_keys)
  unschedule(id)
  if runner then report_change(id, runner) end
  call('ZREM', listing, group_of() .. number .. id, group_of(values[2]) .. number .. id)
  for _, field in ipairs({ 'number:', 'owner:', 'definition:', 'bytes:', unpack(PARTS) }) do
    call('HDEL', jobs, field .. id)
  end
  call('HINCRBY', totals, 'bytes', -tonumber(values[3]))
  call('HINCRBY', totals, 'jobs', -1)
  return { 1 }
end

-- Makes a server's jobs due, and forgets the server once it has none.
local function release_jobs_of(runner)
  local ids = call('ZRANGEBYSCORE', running, runner, runner, 'LIMIT', 0, MAX_POLLED)
  for _, id in ipairs(ids) do
    unschedule(id)
    call('ZADD', idle, 0, id)
  end
  if #ids < MAX_POLLED then
    call('ZREM', servers, runner)
    call('ZREMRANGEBYSCORE', changed, runner, runner)
  end
end

function operations.poll()
  local idle_before, max_due, max_queued = argument(), argument(), argument()
  local with_running, takes_over = argument() == '1', argument() == '1'
  -- The removal comes first, so that a full Redis still renews the lease.
  call('ZREM', servers, server)
  call('ZADD', servers, now + lease, server)
  if takes_over then
    local expired = call('ZRANGEBYSCORE', servers, '-inf', now, 'LIMIT', 0, 1)[1]
    if expired then release_jobs_of(expired) end
  end
  local changed_ids = call('ZRANGEBYSCORE', changed, server, server)
  for i, entry in ipairs(changed_ids) do changed_ids[i] = entry:sub(entry:find(':', 1, true) + 1) end
  call('ZREMRANGEBYSCORE', changed, server, server)
  local next_idle = call('ZRANGEBYSCORE', idle, '(' .. idle_before, '+inf', 'WITHSCORES', 'LIMIT', 0, 1)
  return {
    call('ZRANGEBYSCORE', idle, '-inf', idle_before, 'LIMIT', 0, max_due),
    call('ZRANGEBYSCORE', queued, '-inf', '+inf', 'LIMIT', 0, max_queued),
    changed_ids,
    with_running and call('ZRANGEBYSCORE', running, server, server) or {},
    next_idle[2] and tonumber(next_idle[2]) or false,
  }
end

function operations.usage()
  local counts = call('HMGET', totals, 'jobs', 'bytes')
  return { counts[1] or 0, call('ZCARD', running), call('ZCARD', queued), counts[2] or 0 }
end

function operations.close()
  release_jobs_of(server)
  return {}
end

local stored_version = tonumber(call('HGET', totals, 'version') or version)
if stored_version > version then return redis.error_reply('NEWERVERSION ' .. stored_version) end
return { micros, operations[ARGV[1]]() }
