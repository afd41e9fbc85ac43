-- The least that a durable detector could ask of Redis: for each key, check a version and write a
-- state. ARGV holds each key's expected version and new state. Returns how many were written.

local written = 0
for i, key in ipairs(KEYS) do
  local version = ARGV[2 * i - 1]
  if (redis.call('HGET', key, 'version') or '0') == version then
    redis.call('HSET', key, 'version', version + 1, 'state', ARGV[2 * i])
    written = written + 1
  end
end
return written
