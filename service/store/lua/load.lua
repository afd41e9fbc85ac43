-- Reads streams for a worker that means to change them.
--
-- ARGV[1] is a fresh token. ARGV[2] is a MessagePack list of requests, each a map of name, stream and
-- history and rows (keys; rows only with chunks), known_fit, chunks (of history: 0 for none, -1 for all), reserve and receipts (keys).
-- ARGV[3] is the newest format that the worker reads.
--
-- A worker that has lost a race reserves the stream by giving it a token with a deadline. Without
-- that, a busy worker with the stream in its cache could win every race. Others get 0 for a reserved
-- stream. Each other reply is {format, token, state, profile, calibration, history, rows, receipts}.

local TURN_MS = 100
local fresh_token, newest_format = ARGV[1], tonumber(ARGV[3])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local replies = {}
for position, request in ipairs(cmsgpack.unpack(ARGV[2])) do
  local key = KEYS[request.stream]
  local format, token, state, profile, fit =
    unpack(redis.call('HMGET', key, 'format', 'token', 'state', 'profile', 'fit'))
  local deadline = tonumber(string.match(token or '', '^(%d+)!') or 0)
  if deadline > now and deadline <= now + TURN_MS then
    replies[position] = 0
  else
    if request.reserve and token and (tonumber(format) or math.huge) <= newest_format then
      token = string.format('%d!%s', now + TURN_MS, fresh_token)
      redis.call('HSET', key, 'token', token)
    end
    local calibration = fit ~= request.known_fit and redis.call('HGET', key, 'calibration')
    local history = request.chunks ~= 0
      and table.concat(redis.call('LRANGE', KEYS[request.history], math.min(-request.chunks, 0), -1))
    local rows = request.chunks ~= 0 and request.rows
      and redis.call('LRANGE', KEYS[request.rows], math.min(-request.chunks, 0), -1)
    local receipts = {}
    for i, answers in ipairs(request.receipts) do
      receipts[i] = redis.call('HGET', KEYS[answers], request.name)
    end
    replies[position] = { format, token, state, profile, calibration, history, rows, receipts }
  end
end
return replies
