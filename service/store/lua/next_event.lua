-- Finishes with a stream's first outbox entry, if one is given, and returns the next with its
-- attempts. A stream with none left leaves the queue in the same step, so no event is stranded.
--
-- KEYS are the outbox, the queue, the attempts and the failures. ARGV is the stream's name, the
-- finished entry or '', and the error with which it was given up or ''.

local name = ARGV[1]
if ARGV[2] ~= '' and redis.call('ZREM', KEYS[1], ARGV[2]) == 1 then
  redis.call('HDEL', KEYS[3], name)
  if ARGV[3] ~= '' then
    redis.call('ZADD', KEYS[4], 0, ARGV[2] .. '\0' .. ARGV[3])
  end
end
local first = redis.call('ZRANGE', KEYS[1], '[' .. name .. '\0', '(' .. name .. '\1', 'BYLEX', 'LIMIT', 0, 1)
if #first == 0 then
  redis.call('ZREM', KEYS[2], name)
  redis.call('HDEL', KEYS[3], name)
  return false
end
return { first[1], redis.call('HGET', KEYS[3], name) }
