-- One operation on a key with any limits, as in src/store/memory/evaluate.rs. `read` changes nothing, so
-- that the transaction can be refused or fail before `commit`.

local Operation = {}
do
  local HOLDER = '<c16c8c8c8d' -- digest of the lease's id, owner, claims, call, ttl
  local SKIPS_SLOTS, FIRST_LEASE = 1, 2 -- an OP's holder is zero, SKIPS_SLOTS, or FIRST_LEASE plus an index
  local READING = '<BddHc0' -- flags, reserved tokens, time until the reservations must be checked again, STATE
  local HOLDS_LEASE, HAS_STATE = 4, 8 -- more flags
  local LEASE_REQUIRED, LEASE_IN_USE, TOO_MANY_LEASES, TOO_MANY_LIMITS, UNKNOWN_VERSION = 16, 17, 18, 19, 20
  local NEW_CLAIM, REPEATED_CLAIM = 1, 2
  -- Every write copies all of a key's leases, which takes a few milliseconds at this number. Unlike
  -- --max-leases, it also bounds the leases of jobs' attempts. script_call.rs has the same number.
  local MAX_LEASES = 10000
  local _, max_callers_leases = decode(SETTINGS, ARGV[5])

  local function holder_of(op)
    if op.holder >= FIRST_LEASE then
      local it = {}
      it.id, it.owner, it.claims, it.call, it.ttl = decode(HOLDER, ARGV[FIRST_VALUE + op.holder - FIRST_LEASE])
      return it
    end
  end

  -- Gives the key the operation's limits, if the operation may change them. Returns a fault, if there is one.
  local function change_limits(op, limits, lateness)
    local s = op.state
    local is_free = KeyState.is_full_and_unpaused(s) and (op.is_inline == 1 or #s.usages == #s.limits)
    if op.replaces_limit == 0 and not is_free then
      return
    end
    local changed = KeyState.advanced(s, lateness)
    KeyState.set_limits(changed, limits)
    if op.is_inline == 1 and #changed.usages > KeyState.MAX_REMEMBERED then
      return (op.replaces_limit == 1 or op.kind == TAKE) and TOO_MANY_LIMITS or nil
    end
    KeyState.forget_excess(changed)
    op.state, op.changes_limits = changed, true
  end

  -- Sets what a take asks of the key's concurrency limit. Returns a fault, if there is one.
  local function claim_slots(op)
    local leases, holder = op.state.leases, holder_of(op)
    if not holder then
      return LEASE_REQUIRED
    end
    op.held = leases:get(holder.id)
    if op.held and (op.held.owner ~= holder.owner or op.held.claims ~= holder.claims) then
      return LEASE_IN_USE
    end
    local is_full = leases.count >= MAX_LEASES or holder.owner ~= ATTEMPT and leases.of_callers >= max_callers_leases
    if not op.held and not op.insufficient and is_full then
      return TOO_MANY_LEASES
    end
    op.claim = op.held and REPEATED_CLAIM or NEW_CLAIM
  end

  -- Puts a copy of the key's state in `op.state`, and finds whether it has the tokens. Sets `op.fault` if
  -- the transaction must fail.
  function Operation.read(op, packed_limits)
    local stored, limits = op.stored, KeyState.limits(packed_limits)
    if stored.state then
      Sharing.review(stored)
    end
    local lateness = lateness_of(op)
    op.state = KeyState.advanced(
      stored.state or stored.limit and KeyState.of_bucket(stored, Leases.new(), {})
        or KeyState.unused(limits, Leases.new(), now),
      lateness)
    op.claim, op.changes_limits, op.skips_slots = nil, false, op.holder == SKIPS_SLOTS
    op.fault = stored.has_unknown_version and UNKNOWN_VERSION
      or op.state.limits ~= limits and change_limits(op, limits, lateness)
    if stored.reservations and (op.kind == TAKE or op.kind == RESERVE) then
      count_reserved(op, Sharing.tokens_reserved)
    end
    op.insufficient = op.kind == TAKE
      and KeyState.available(op.state, op.skips_slots) < op.amount + op.operand + op.reserved
    if op.kind == TAKE and op.state.limits.has_slots and not op.skips_slots and not op.fault then
      local fault = claim_slots(op)
      op.fault = op.shadow == 0 and fault
    end
  end

  -- Looks at a transaction whose operations have been read. Returns the reply for a fault, or else nil and
  -- whether the transaction repeats one that was granted.
  function Operation.check_transaction(ops, count, is_known_repeat)
    local repeated, new
    for position = 1, count do
      local op = ops[position]
      if op.state and op.fault then
        return string.char(op.fault, position - 1)
      elseif op.state and op.claim == REPEATED_CLAIM then
        repeated = repeated or position
      elseif op.state and op.claim == NEW_CLAIM and op.shadow == 0 then
        new = position
      end
    end
    local is_repeat = is_known_repeat or repeated ~= nil
    -- A lease that is live on only some of its keys was not taken by this same call.
    if is_repeat and new then
      return string.char(LEASE_IN_USE, (repeated or new) - 1)
    end
    return nil, is_repeat
  end

  local function change(op)
    local s, kind = op.state, op.kind
    if kind == TAKE then
      if op.amount > 0 and not op.insufficient then
        KeyState.each(s, 'take', op.amount)
      end
      Sharing.on_granted(op)
    elseif kind == ADJUST then
      KeyState.each(s, 'adjust', op.amount)
    elseif kind == FOLLOW then
      KeyState.each(s, 'adjust', op.amount)
      KeyState.follow(s, op.operand, op.time)
    elseif kind == REFUND then
      KeyState.each(s, 'undo', op)
    elseif kind == PAUSE then
      KeyState.pause(s, op.time)
    elseif kind == RESET then
      -- This also frees a key whose time is from a clock that was far ahead.
      op.state, op.stored.as_of = KeyState.unused(s.limits, Leases.new(), now), now
      if op.stored.limit then
        fill(op.stored, op.stored.limit)
      end
    end
  end

  local function keep_lease(op, holder, call, slots)
    local leases, expires = op.state.leases, op.state.time + holder.ttl
    -- Other servers' waiters wake when the first lease expires, so they must hear of an earlier time.
    op.stored.should_publish = op.stored.should_publish or expires < leases:next_expiry()
    if op.held then
      leases:remove(op.held)
    end
    leases:insert({
      id = holder.id, owner = holder.owner, claims = holder.claims, call = call, slots = slots, expires = expires
    })
    op.holds_lease = true
  end

  -- Changes the holder's lease, and returns true if it did.
  local function change_lease(op, holder, is_repeat)
    local kind, leases = op.kind, op.state.leases
    if kind == TAKE then
      if op.claim == REPEATED_CLAIM then
        keep_lease(op, holder, NO_CALL, op.held.slots)
      elseif op.claim == NEW_CLAIM and not op.insufficient and not is_repeat then
        keep_lease(op, holder, holder.call, op.amount)
      end
      return op.holds_lease
    end
    op.held = leases:get(holder.id)
    if not op.held or op.held.owner ~= holder.owner then
      return false
    elseif kind == RENEW_LEASE then
      keep_lease(op, { id = holder.id, owner = holder.owner, claims = op.held.claims, ttl = holder.ttl },
        op.held.call, op.held.slots)
      return true
    elseif kind == RELEASE_LEASE or (kind == ABANDON_LEASE or kind == REFUND) and op.held.call == holder.call then
      leases:remove(op.held)
      KeyState.forget_unused(op.state)
      op.stored.should_publish = true
      return true
    end
  end

  -- Stores the operation's result, and returns its reading.
  function Operation.commit(op, granted, is_repeat)
    local stored, kind, holder = op.stored, op.kind, holder_of(op)
    op.holds_lease = false
    if kind == RESERVE then
      Sharing.reserve(op)
      if not stored.limit then
        Extension.set_state(stored, op.state)
      end
    elseif kind == RELEASE then
      if release(op) then
        stored.dirty, stored.should_publish = true, true
      end
    elseif kind ~= READ then
      local changes_balance = granted and (kind == TAKE or kind < RENEW_LEASE)
      if changes_balance then
        change(op)
      end
      local changes_lease = granted and holder and change_lease(op, holder, is_repeat)
      local changes_limits = op.changes_limits and (kind == TAKE or kind < RENEW_LEASE)
      if changes_balance or changes_lease or changes_limits then
        Extension.set_state(stored, op.state)
        stored.should_publish = stored.should_publish or changes_limits or changes_balance and kind ~= TAKE
      end
    end
    local flags = HAS_STATE + (op.holds_lease and HOLDS_LEASE or 0)
      + (is_repeat and IS_REPEAT or op.insufficient and INSUFFICIENT or 0)
    local recheck_in = kind == RESERVE and op.recheck_in or min(op.recheck_in, Sharing.renewal_in(op))
    local state = KeyState.encode(op.state)
    return encode(READING, flags, op.reserved, recheck_in, #state, state)
  end
end

all_kinds = {
  read = Operation.read, check_transaction = Operation.check_transaction, commit = Operation.commit,
  load_extension = Extension.load, add_extension = Extension.add, review_reservations = Sharing.review,
  missing_windows = missing_windows
}
