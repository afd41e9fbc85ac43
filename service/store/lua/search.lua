-- Looks through a bounded stretch of an index for names that hold some text, in any ASCII case.
--
-- KEYS[1] is the index. ARGV is the range's start and end, the text, and how many to find.
-- Returns the matches, and the last entry looked at if there are more.

local STRETCH = 1000
local entries = redis.call('ZRANGE', KEYS[1], ARGV[1], ARGV[2], 'BYLEX', 'LIMIT', 0, STRETCH)
local text, found = string.lower(ARGV[3]), {}
for _, entry in ipairs(entries) do
  if string.find(string.lower(entry), text, 2, true) then
    found[#found + 1] = entry
    if #found == tonumber(ARGV[4]) then
      break
    end
  end
end
return { found, #entries == STRETCH and entries[STRETCH] }
