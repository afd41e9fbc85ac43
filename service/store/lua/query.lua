-- One step in the life of a query's record. The reply is whether it was allowed, and for `take` the record.
--
-- KEYS[1] is the record. ARGV is the step, the query's fingerprint, a lease's name, its holder, its length
-- in milliseconds, how long the record is kept, and then any fields and their values.
--
--   begin    makes the record this fingerprint's. If it was another's, its streams are `outdated`.
--   take     takes or renews the lease, unless another holder has it.
--   save     writes the fields, for the lease's holder alone.
--   release  gives the lease up.

local key, step, fingerprint, lease, holder = KEYS[1], ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local held = redis.call('HMGET', key, 'fingerprint', lease .. ':holder', lease .. ':until')
local ours, allowed = held[2] == holder, true

if step == 'release' then
  if ours then
    redis.call('HDEL', key, lease .. ':until')
  end
elseif step == 'begin' or not held[1] then
  if held[1] ~= fingerprint then
    for position = 7, #ARGV, 2 do
      if step == 'begin' then
        redis.call('HDEL', key, ARGV[position])
      end
    end
    redis.call('HSET', key, 'fingerprint', fingerprint, 'outdated', held[1] and 'true' or 'false')
  end
  redis.call('EXPIRE', key, ARGV[6])
  allowed = step == 'begin'
elseif held[1] ~= fingerprint then
  allowed = false
elseif step == 'take' then
  allowed = ours or not held[3] or tonumber(held[3]) <= now
  if allowed then
    redis.call('HSET', key, lease .. ':holder', holder, lease .. ':until', string.format('%d', now + ARGV[5]))
    redis.call('EXPIRE', key, ARGV[6])
  end
else
  allowed = ours
  if allowed then
    redis.call('HSET', key, unpack(ARGV, 7))
  end
end
return { allowed and 1 or 0, step == 'take' and redis.call('HGETALL', key) or {} }
