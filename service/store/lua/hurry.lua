-- Moves a stream that is due to an earlier time. One that a worker has claimed is not due.
--
-- KEYS is the queue. ARGV is the stream, the time now and the earlier time.

-- Adding 0 reads the score with a command that users' ACLs already allow.
local due = redis.call('ZADD', KEYS[1], 'XX', 'incr', 0, ARGV[1])
if due and tonumber(due) <= tonumber(ARGV[2]) then
  redis.call('ZADD', KEYS[1], 'XX', ARGV[3], ARGV[1])
end
