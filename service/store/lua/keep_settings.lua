-- Keeps a copy of a stream's settings, if they are still those in ARGV[1].

if redis.call('HGET', KEYS[1], 'settings') == ARGV[1] then
  redis.call('HSET', KEYS[1], 'unedited', ARGV[1])
end
return 0
