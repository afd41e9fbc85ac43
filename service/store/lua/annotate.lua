-- Adds an annotation after the others in its list, and drops the oldest beyond the list's bound.
-- Adding the same one again changes nothing.

local list = KEYS[1]
local annotation, most = ARGV[1], tonumber(ARGV[2])

local last = redis.call('ZRANGE', list, -1, -1, 'WITHSCORES')[2] or 0
redis.call('ZADD', list, 'NX', last + 1, annotation)
redis.call('ZREMRANGEBYRANK', list, 0, -most - 1)
