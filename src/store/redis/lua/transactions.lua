-- Applies the batch. The reply is Redis's time, and then for each transaction either one reading for each
-- operation, or a fault and the index of its operation. If a calendar's window is missing, the reply has
-- MISSING_WINDOWS and a list of those instead, and nothing is written.

local MISSING_WINDOWS = 255

for position = 1, #KEYS do
  keys[position] = load(keys[position])
end

local ops, reply, never = {}, { encode('<d', now) }, math.huge

-- Applies the transaction that starts at `at`, and returns where the next one starts.
local function apply(at)
  local count, mode, key, limits, fault
  count, mode, at = decode(TRANSACTION, transactions, at)
  local granted, is_repeat = true, mode == REPEAT
  for position = 1, count do
    local op = ops[position] or {}
    ops[position] = op
    op.kind, op.replaces_limit, op.is_inline, op.shadow, key, limits, op.holder, op.amount, op.operand, op.time, at =
      decode(OP, transactions, at)
    if op.kind >= TAKE then
      op.priority, op.headroom, op.waiter, op.age, at = decode(RANK, transactions, at)
    end
    local stored = keys[key + 1]
    op.stored, op.state, op.reserved, op.recheck_in, limits = stored, false, 0, never, ARGV[FIRST_VALUE + limits]
    if #limits == LIMIT_BYTES and not (all_kinds and (stored.state or stored.has_unknown_version)) then
      read_bucket(op, decode_limit(limits))
    else
      all_kinds.read(op, limits)
    end
    if op.kind == TAKE and op.waiter > 0 and op.shadow == 0 then
      keep_waiters_in_order(op)
    end
    granted = granted and (op.shadow == 1 or not op.insufficient)
  end
  if all_kinds then
    fault, is_repeat = all_kinds.check_transaction(ops, count, is_repeat)
    reply[#reply + 1] = fault
  end
  granted = (granted or is_repeat) and mode ~= DRY_RUN
  for position = 1, fault and 0 or count do
    local op = ops[position]
    if is_repeat and op.kind == TAKE then
      op.amount = 0
    end
    reply[#reply + 1] = (op.state and all_kinds.commit or commit_bucket)(op, granted, is_repeat)
  end
  return at
end

local at = 1
while at < #transactions do
  local _, mode, key, limits, tokens, left = decode(FIRST_OP, transactions, at)
  local reading = mode == PLAIN_TAKE and try_plain_take(keys[key + 1], ARGV[FIRST_VALUE + limits], tokens, left)
  if reading then
    reply[#reply + 1], at = reading, at + PLAIN_TAKE_BYTES
  else
    at = apply(at)
  end
end

if all_kinds and next(all_kinds.missing_windows) then
  reply = { encode('<dB', now, MISSING_WINDOWS) }
  for window in pairs(all_kinds.missing_windows) do
    table.insert(reply, window)
  end
  return table.concat(reply)
end
for position, stored in ipairs(keys) do
  if stored.dirty then
    save(KEYS[position], stored)
  end
end
return table.concat(reply)
