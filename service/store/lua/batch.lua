-- Runs commands as one, and returns their replies.
--
-- ARGV[1] is a MessagePack list of {command, position in KEYS, arguments...}.

local replies = {}
for position, command in ipairs(cmsgpack.unpack(ARGV[1])) do
  replies[position] = redis.call(command[1], KEYS[command[2]], unpack(command, 3))
end
return replies
