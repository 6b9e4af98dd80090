-- Keeps one owner's index, a sorted set scored by when each member may drop off.
-- A member is a handle (32 bytes) and the time at which it was added (8).
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local index = KEYS[1]

-- See steps.lua.
local function text(number)
  return string.format('%.0f', number)
end

if ARGV[1] == 'add' then
  redis.call('ZREMRANGEBYSCORE', index, '-inf', text(now))
  redis.call('ZADD', index, text(now + ARGV[3]), ARGV[2] .. struct.pack('>d', now))
  if redis.call('PTTL', index) < tonumber(ARGV[3]) then
    redis.call('PEXPIRE', index, ARGV[3])
  end
  -- An index that nobody reads would keep members whose records are gone. So the caller is given a few to look up.
  local size = redis.pcall('ZCARD', index)
  if type(size) == 'number' and size > 64 then
    local first = struct.unpack('>I4', ARGV[2]) % size
    return redis.call('ZRANGE', index, text(first), text(first + 3))
  end
else
  -- These have no record. A young one may be about to get it, so it stays.
  for i = 2, #ARGV do
    if #ARGV[i] ~= 40 or struct.unpack('>d', ARGV[i], 33) < now - 600000 then
      redis.call('ZREM', index, ARGV[i])
    end
  end
end
return {}
