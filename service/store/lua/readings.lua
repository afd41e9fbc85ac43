-- Keeps each cumulative series' latest reading, and gives the one before those of this request.
--
-- Each of KEYS holds the length of its latest reading, that reading, and the one that was given when it
-- was stored. A reading begins with its time. ARGV[1] is a MessagePack list of the time of each series'
-- first reading in the request, and ARGV[2] of its last reading. ARGV[3] is how many seconds they are
-- kept, and a time after ARGV[4] is too far ahead to be true. The reply is such a list too, with an empty
-- string where no earlier reading is known.

local firsts, lasts = cmsgpack.unpack(ARGV[1]), cmsgpack.unpack(ARGV[2])
local ahead, replies = tonumber(ARGV[4]), {}
for i, key in ipairs(KEYS) do
  local stored, given, newer = redis.call('GET', key), '', true
  if stored then
    local size, time = struct.unpack('>I4d', stored)
    if time < firsts[i] then
      given = string.sub(stored, 5, 4 + size)
    else -- a retry gets what its first attempt got
      local before = string.sub(stored, 5 + size)
      if before ~= '' and struct.unpack('>d', before) < firsts[i] then
        given = before
      end
      local last = struct.unpack('>d', lasts[i])
      newer = time < last or (time > ahead and last <= ahead)
    end
  end
  if newer then
    redis.call('SET', key, struct.pack('>I4', #lasts[i]) .. lasts[i] .. given, 'EX', ARGV[3])
  end
  replies[i] = given
end
return cmsgpack.pack(replies)
