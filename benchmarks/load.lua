-- Has wrk send prepared requests in turn. The arguments are a file of them for each thread, each
-- request after a line with its length, and then requests a second for a thread, or 0 for no limit.

local threads = 0

function setup(thread)
  threads = threads + 1
  thread:set('number', threads)
end

local ffi = require('ffi')
ffi.cdef('struct moment { long seconds, nanoseconds; }; int clock_gettime(int, struct moment *);')
local moment = ffi.new('struct moment')

local function milliseconds()
  ffi.C.clock_gettime(0, moment)
  return tonumber(moment.seconds) * 1e3 + tonumber(moment.nanoseconds) / 1e6
end

local requests, sent = {}, 0

function init(args)
  local file = assert(io.open(args[number], 'rb'))
  for size in file:lines() do
    requests[#requests + 1] = file:read(tonumber(size))
  end
  local rate, due = tonumber(args[#args]), nil
  if rate > 0 then
    -- Requests fall due at random moments, and each goes on the first free connection.
    function delay()
      local now = milliseconds()
      due = (due or now) - math.log(1 - math.random()) * 1000 / rate
      return math.max(due - now, 0)
    end
  end
end

function request()
  sent = sent + 1
  return requests[(sent - 1) % #requests + 1]
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format(
    '\n[%d, %f, %d, %f]\n',
    summary.requests,
    summary.duration / 1e6,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout,
    latency:percentile(99) / 1e3
  ))
end
