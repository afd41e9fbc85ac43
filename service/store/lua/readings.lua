-- Keeps each cumulative series' latest reading, and gives the one before those of this request.
--
-- KEYS are two hashes for each shard. They take turns of ARGV[2] seconds to be written, and each expires
-- before its next turn, with the series that were not sent meanwhile. A series is in one of them at most.
-- Its value is the length of its latest reading, that reading, and the one that was given when it was
-- stored. A reading begins with its time, and one after ARGV[3] is too far ahead to be true.
--
-- ARGV[1] is a MessagePack list, for each shard, of three lists: its series, the time of each one's first
-- reading in the request, and each one's last reading. The reply is one such list of all the earlier
-- readings, with an empty string where none is known.

local turn, ahead, now = tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(redis.call('TIME')[1])
local odd, replies = math.floor(now / turn) % 2, {}
for shard, offered in ipairs(cmsgpack.unpack(ARGV[1])) do
  local series, firsts, lasts = unpack(offered)
  local current, other = KEYS[2 * shard - odd], KEYS[2 * shard - 1 + odd]
  local found, older = redis.call('HMGET', current, unpack(series)), nil
  local written, moved = {}, {}
  for i, name in ipairs(series) do
    local stored, given, newer = found[i], '', true
    if not stored then
      older = older or redis.call('HMGET', other, unpack(series))
      stored = older[i]
    end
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
      written[#written + 1] = name
      written[#written + 1] = struct.pack('>I4', #lasts[i]) .. lasts[i] .. given
      if stored and not found[i] then
        moved[#moved + 1] = name
      end
    end
    replies[#replies + 1] = given
  end
  if #written > 0 then
    redis.call('HSET', current, unpack(written))
    redis.call('EXPIRE', current, 2 * turn - now % turn - 1)
  end
  if #moved > 0 then
    redis.call('HDEL', other, unpack(moved))
  end
end
return cmsgpack.pack(replies)
