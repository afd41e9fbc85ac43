-- Commits changes to streams, each only if its stream is as the worker last saw it.
--
-- KEYS are a totals hash, each stream's hash and history, and then any others. ARGV[1] is the streams'
-- new token. ARGV[2] is a MessagePack list with five entries for each change: the expected token, the
-- state, new history, values accepted, and more. `more` is false or {name, receipt keys, bytes to
-- forget, commands, sends}, where keys are positions in KEYS. Returns the changes that were refused.

-- While a cluster moves a slot, a call fails on a key that the script itself has emptied. So a history
-- grows before it is cut, and removals from sorted sets come last, when a failure no longer matters.

local function forget(key, bytes)
  local length = bytes > 0 and redis.call('LLEN', key) or 0
  while bytes > 0 and length > 0 do
    -- The newest chunk may be large and seldom goes, so it is read only when it is the last.
    local chunks = redis.call('LRANGE', key, 0, math.max(math.min(length - 2, 127), 0))
    local whole = 0
    while whole < #chunks and #chunks[whole + 1] <= bytes do
      whole = whole + 1
      bytes = bytes - #chunks[whole]
    end
    redis.call('LTRIM', key, whole, -1)
    length = length - whole
    if whole < #chunks and bytes > 0 then
      redis.call('LSET', key, 0, string.sub(chunks[whole + 1], bytes + 1))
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

local token, changes = ARGV[1], cmsgpack.unpack(ARGV[2])
local refused, removals, accepted = {}, {}, 0
for position = 1, #changes / 5 do
  local stream, history = KEYS[2 * position], KEYS[2 * position + 1]
  local expected, state, records, count, more = unpack(changes, 5 * position - 4, 5 * position)
  if (redis.call('HGET', stream, 'token') or '') == expected and (not more or unanswered(more)) then
    redis.call('HSET', stream, 'token', token, 'state', state)
    if records ~= '' then
      redis.call('RPUSH', history, records)
    end
    accepted = accepted + count
    if more then
      forget(history, more[3])
      for _, command in ipairs(more[4]) do
        if command[1] == 'ZREM' then
          removals[#removals + 1] = command
        else
          redis.call(command[1], KEYS[command[2]], unpack(command, 3))
        end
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
for _, command in ipairs(removals) do
  redis.pcall('ZREM', KEYS[command[2]], command[3])
end
return refused
