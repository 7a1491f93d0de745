-- The script applies a batch of transactions to keys, using Redis's clock. Each transaction is all or
-- nothing. script_call.rs joins the files of this folder and encodes the arguments, and script_reply.rs
-- decodes the reply. Times are in microseconds.
--
-- KEYS     the batch's keys
-- ARGV[1]  the transactions: each is a TRANSACTION and its OPs, with a RANK after each TAKE, RESERVE or RELEASE
-- ARGV[2]  the calling server's id, 8 bytes
-- ARGV[3]  the channel for notifying other servers that a key they wait for has changed
-- ARGV[4]  the ids of the servers that are alive, or an empty string if the caller does not know them
-- ARGV[5]  SETTINGS, and then the windows of calendar limits: see calendar_window.lua
-- ARGV[6+] the limits and the leases that operations refer to. A lone token bucket is a LIMIT
--
-- Kind     amount   operand                 time
-- TAKE     tokens   the tokens to leave     the lateness
-- RESERVE  tokens                           the delay until the tokens are due
-- ADJUST   tokens
-- FOLLOW   tokens   the upstream's balance  the delay until the upstream resets, or -1
-- REFUND   tokens   the time of the take    the time at which a token bucket would have been full
-- PAUSE                                     the length of the pause

-- whether any limit is more than one token bucket, the most leases that callers may hold on one key, and the
-- latest second that the caller has seen on Redis's clock
local SETTINGS = '<Bdd'
local TRANSACTION = '<BB' -- number of operations, mode
-- kind, replaces_limit, is_inline, shadow, key index, limits index, holder, amount, operand, time
local OP = '<BBBBHHHddd'
local RANK = '<iddd' -- priority, headroom, waiter id (zero if the caller is not a waiter), age
local LIMIT, LIMIT_BYTES = '<ddI8', 24 -- capacity, tokens per period, period in nanoseconds
local FIRST_VALUE = 6

-- The modes other than the usual one. PLAIN_TAKE means the same as that, and marks a lone TAKE from a token
-- bucket by a caller that is not a waiter.
local DRY_RUN, REPEAT, PLAIN_TAKE = 1, 2, 3
-- A TRANSACTION, and the key index, limits index, amount and operand of its first OP
local FIRST_OP, PLAIN_TAKE_BYTES = '<BBxxxxHHxxdd', 64
local READ, ADJUST, PAUSE, RESET, REFUND, FOLLOW = 0, 1, 2, 3, 4, 5
local RENEW_LEASE, RELEASE_LEASE, ABANDON_LEASE = 6, 7, 8
local TAKE, RESERVE, RELEASE = 9, 10, 11

local floor, ceil, max, min = math.floor, math.ceil, math.max, math.min
local decode, encode = struct.unpack, struct.pack
local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local transactions, me, live_servers = ARGV[1], ARGV[2], ARGV[4]
