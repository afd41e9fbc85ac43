-- Commits changes to streams, each only if its stream is as the worker last saw it.
--
-- KEYS[1] is a totals hash. ARGV[1] is the streams' new token. ARGV[2] is a MessagePack list of
-- changes: {stream key, history key, expected token, state, history, accepted, more}, where keys
-- are positions in KEYS. `more`, if present, is {name, receipt keys, bytes to forget, commands,
-- sends}. Returns the positions of the changes that were refused.

local function forget(key, bytes)
  while bytes > 0 do
    local chunks = redis.call('LRANGE', key, 0, 127)
    local whole = 0
    while whole < #chunks and #chunks[whole + 1] <= bytes do
      whole = whole + 1
      bytes = bytes - #chunks[whole]
    end
    redis.call('LTRIM', key, whole, -1)
    if whole < #chunks and bytes > 0 then
      redis.call('LSET', key, 0, string.sub(chunks[whole + 1], bytes + 1))
    end
    if whole < 128 then
      return
    end
  end
end

local function unanswered(more)
  for _, key in ipairs(more[2]) do
    if redis.call('HEXISTS', KEYS[key], more[1]) == 1 then
      return false
    end
  end
  return true
end

local token, refused, accepted = ARGV[1], {}, 0
for position, change in ipairs(cmsgpack.unpack(ARGV[2])) do
  local stream, history, more = KEYS[change[1]], KEYS[change[2]], change[7]
  if (redis.call('HGET', stream, 'token') or '') == change[3] and (not more or unanswered(more)) then
    redis.call('HSET', stream, 'token', token, 'state', change[4])
    if change[5] ~= '' then
      redis.call('RPUSH', history, change[5])
    end
    accepted = accepted + change[6]
    if more then
      forget(history, more[3])
      for _, command in ipairs(more[4]) do
        redis.call(command[1], KEYS[command[2]], unpack(command, 3))
      end
      -- A send is {totals key, outbox key, queue key, event}.
      for _, send in ipairs(more[5]) do
        local sequence = redis.call('HINCRBY', KEYS[send[1]], 'sequence', 1)
        local entry = more[1] .. '\0' .. string.format('%015d', sequence) .. '\0' .. send[4]
        redis.call('ZADD', KEYS[send[2]], 0, entry)
        redis.call('ZADD', KEYS[send[3]], 'NX', 0, more[1])
      end
    end
  else
    refused[#refused + 1] = position
  end
end
if accepted > 0 then
  redis.call('HINCRBY', KEYS[1], 'accepted', accepted)
end
return refused
