-- Takes one step of a sink's breaker, and returns whether a request may go, then the sink's state.
--
-- Requests go freely between `open_from` and `open_until`, which steady traffic keeps ahead. Outside
-- that, one request goes alone and the rest wait for its answer, or for `alone` seconds.

local breaker = KEYS[1]
-- `step` is 'enter', or what came of a request: 'taken', 'refused' or 'gone'.
local step, url, now, alone, reason, pause = unpack(ARGV)
now, alone = tonumber(now), tonumber(alone)

local function time(field)
  return tonumber(redis.call('HGET', breaker, field) or 0)
end

if redis.call('HGET', breaker, 'url') ~= url then -- what another URL asked does not bind this one
  redis.call('HSET', breaker, 'url', url)
  redis.call('HDEL', breaker, 'stopped', 'paused_until', 'error', 'error_at', 'open_from', 'open_until')
end

local shut = redis.call('HEXISTS', breaker, 'stopped') == 1 or time('paused_until') > now
local admitted = 0
if step == 'enter' then
  if not shut and time('open_until') < now then
    admitted = 1
    redis.call('HSET', breaker, 'open_from', now + alone, 'open_until', now + 2 * alone)
  elseif not shut and time('open_from') <= now then
    admitted = 1
    if time('open_until') < now + alone / 2 then -- seldom, since each write is synced to disk
      redis.call('HSET', breaker, 'open_until', now + alone)
    end
  end
else
  pause = tonumber(pause)
  redis.call('HDEL', breaker, 'open_from')
  if step == 'taken' and not shut then
    redis.call('HDEL', breaker, 'error', 'error_at')
  elseif step ~= 'taken' then
    redis.call('HSET', breaker, 'error', reason, 'error_at', now)
  end
  if step == 'gone' then
    redis.call('HSET', breaker, 'stopped', 1, 'open_until', 0)
  elseif pause > 0 then
    redis.call('HSET', breaker, 'paused_until', math.max(now + pause, time('paused_until')), 'open_until', 0)
  end
end
return { admitted, unpack(redis.call('HMGET', breaker, 'stopped', 'paused_until', 'error', 'error_at')) }
