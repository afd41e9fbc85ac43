-- Keeps the plot around an alarm, unless the alarm has gone meanwhile.
--
-- KEYS are a stream's log and its surroundings. ARGV is the alarm's number and the plot.

if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 1 then
  redis.call('HSET', KEYS[2], ARGV[1], ARGV[2])
end
