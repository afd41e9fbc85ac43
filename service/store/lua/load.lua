-- Reads streams for a worker that means to change them.
--
-- ARGV[1] is a fresh token. ARGV[2] is a MessagePack list of {stream key, history key, name, known
-- fit, history chunks (0 for none, -1 for all), reserve, receipt keys}.
--
-- A worker that has lost a race reserves the stream by giving it a token with a deadline. Without
-- that, a busy worker with the stream in its cache could win every race. Others get 0 for a reserved
-- stream. Each other reply is {format, token, state, profile, calibration, history, receipts}.

local TURN_MS = 100
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local replies = {}
for position, want in ipairs(cmsgpack.unpack(ARGV[2])) do
  local key = KEYS[want[1]]
  local found = redis.call('HMGET', key, 'format', 'token', 'state', 'profile', 'fit')
  local deadline = tonumber(string.match(found[2] or '', '^(%d+)!') or 0)
  if deadline > now and deadline <= now + TURN_MS then
    replies[position] = 0
  else
    if want[6] and found[2] and found[1] == ARGV[3] then
      found[2] = string.format('%d!%s', now + TURN_MS, ARGV[1])
      redis.call('HSET', key, 'token', found[2])
    end
    found[5] = found[5] ~= want[4] and redis.call('HGET', key, 'calibration')
    found[6] = want[5] ~= 0
      and table.concat(redis.call('LRANGE', KEYS[want[2]], math.min(-want[5], 0), -1))
    found[7] = {}
    for i, receipts in ipairs(want[7]) do
      found[7][i] = redis.call('HGET', KEYS[receipts], want[3])
    end
    replies[position] = found
  end
end
return replies
