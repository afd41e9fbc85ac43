-- Takes streams that are due from queues, and hides them for a lease. If their worker dies, they
-- come due again.
--
-- KEYS are the queues. ARGV is the time, the lease's end, and how many to take. The longest
-- overdue go first.

local due = {}
for _, key in ipairs(KEYS) do
  local found = redis.call('ZRANGE', key, '-inf', ARGV[1], 'BYSCORE', 'LIMIT', 0, ARGV[3], 'WITHSCORES')
  for i = 1, #found, 2 do
    due[#due + 1] = { key = key, name = found[i], at = tonumber(found[i + 1]) }
  end
end
table.sort(due, function(a, b) return a.at < b.at end)
local names = {}
for i = 1, math.min(#due, tonumber(ARGV[3])) do
  redis.call('ZADD', due[i].key, ARGV[2], due[i].name)
  names[i] = due[i].name
end
return names
