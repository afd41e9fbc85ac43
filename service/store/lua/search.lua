-- Looks through a bounded stretch of an index for names that may hold some words. Lua knows only ASCII's
-- cases, so every name with another character is returned, for the caller to judge.
--
-- KEYS[1] is the index. ARGV is the range's start and end, how many to find, and the words in lower case.
-- Returns the candidates, and the last entry looked at if there may be more.

local STRETCH = 1000
local entries = redis.call('ZRANGE', KEYS[1], ARGV[1], ARGV[2], 'BYLEX', 'LIMIT', 0, STRETCH)

local function holds_words(entry)
  local lower = string.lower(entry)
  for i = 4, #ARGV do
    if not string.find(lower, ARGV[i], 2, true) then
      return false
    end
  end
  return true
end

local found, certain = {}, 0
for _, entry in ipairs(entries) do
  if holds_words(entry) then
    found[#found + 1] = entry
    certain = certain + 1
    if certain == tonumber(ARGV[3]) then
      return { found, entry }
    end
  elseif string.find(entry, '[\128-\255]') then
    found[#found + 1] = entry
  end
end
return { found, #entries == STRETCH and entries[STRETCH] }
