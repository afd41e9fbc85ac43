-- Says whether replicas are the ones to be heard, and elects one where the last has fallen silent.
--
-- KEYS are elections, each holding "heard wait replica" in milliseconds. ARGV[1] is a MessagePack list
-- of the replica that stands in each. ARGV[2] and ARGV[3] are the least and the longest wait, and ARGV[4]
-- is how long an election is kept. Each reply is 0 for a standby, 1 for the elected, and 2 for one that
-- has just taken over.

local least, longest = tonumber(ARGV[2]), tonumber(ARGV[3])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local replies = {}
for position, replica in ipairs(cmsgpack.unpack(ARGV[1])) do
  local heard, wait, elected = string.match(redis.call('GET', KEYS[position]) or '', '^(%d+) (%d+) (.*)$')
  local silence = heard and math.abs(now - heard) or 0
  if not heard or elected == replica or silence >= tonumber(wait) then
    -- A replica that scrapes seldom is not silent between its scrapes.
    wait = math.min(math.max(least, math.floor(1.5 * silence)), longest)
    redis.call('SET', KEYS[position], string.format('%d %d ', now, wait) .. replica, 'PX', ARGV[4])
    replies[position] = (heard and elected ~= replica) and 2 or 1
  else
    replies[position] = 0
  end
end
return replies
