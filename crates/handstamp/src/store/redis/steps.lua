-- Runs one step for each key, and answers each with a record or a code. ARGV holds one string a step:
--   op (1 byte) | token (8) | milliseconds (8) | expected revision (8) | the record to write, if any.
-- A record is: layout (1) | revision (8) | holder (8) | held until (8) | head's length (4) | head | data.
-- The lock is inside the record, so that a step needs one key and goes on working while its slot moves.
-- Commands get their numbers as text, since Redis 7.2.0 to 7.2.4 would write a round one as 4e+8.
local DONE, REFUSED, MISSING, FULL = 0, 1, 2, 3
local FREE = '\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0'
local call, sub, format, unpack_from = redis.call, string.sub, string.format, struct.unpack
local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- A full Redis lets a script finish whose first write needs no memory. Locks and endings must go through,
-- and new data must not. So this asks first, by a write that changes nothing.
local full = redis.pcall('SETRANGE', KEYS[1], '0', '')
if type(full) ~= 'table' then
  full = false
elseif not string.find(full.err, 'OOM') then
  return full
else
  call('PEXPIRE', KEYS[1], format('%.0f', math.max(call('PTTL', KEYS[1]), 60000)))
end

-- The start of a record, and whether that is all of it. A large one is copied only by a step that needs its data.
local function start_of(key)
  local start = redis.pcall('GETRANGE', key, '0', '1023')
  if type(start) == 'string' then
    return start ~= '' and start, #start < 1024
  end
  -- The key is of another type, or the user's rights are those that an earlier release needed.
  return call('MGET', key)[1], true
end

local function whole(key, start, is_whole)
  return is_whole and start or call('MGET', key)[1]
end

local function step(key, request)
  local op, token, ms, expected = unpack_from('>c1c8dc8', request)
  if op == 'd' then
    call('DEL', key)
    return DONE
  end
  local record, is_whole = start_of(key)
  if not record then
    if op ~= 'c' then
      return MISSING
    end
    return full and FULL or call('SET', key, sub(request, 26), 'PX', format('%.0f', ms)) and DONE
  elseif #record < 29 or string.byte(record) ~= 1 then
    -- Not ours to change. The caller reports it as damaged.
    return record
  end
  local revision, holder, held_until, head_length = unpack_from('>c8c8dI4', record, 2)
  local held = held_until > now
  local ours = held and holder == token
  if op == 'l' or op == 'e' then
    if not ours and (held or op == 'e') then
      return REFUSED
    end
    call('SETRANGE', key, '9', struct.pack('>c8d', token, now + ms))
    return op == 'l' and whole(key, record, is_whole) or DONE
  elseif op == 'u' then
    if ours then
      call('SETRANGE', key, '9', FREE)
    end
    return DONE
  end
  -- An update: W, H and K are fenced, w and h are not. h and H keep the data, and only W and H free the lock.
  local frees = op == 'W' or op == 'H'
  local fenced = frees or op == 'K'
  if revision == sub(request, 27, 34) then
    return DONE
  elseif op == 'c' or (fenced and not ours) then
    return REFUSED
  elseif revision ~= expected then
    return whole(key, record, is_whole)
  elseif full and (op == 'W' or op == 'K') and #request - 25 > #whole(key, record, is_whole) then
    return FULL
  end
  local new = frees and sub(request, 26) or sub(request, 26, 34) .. sub(record, 10, 25) .. sub(request, 51)
  if op == 'h' or op == 'H' then
    new = new .. sub(whole(key, record, is_whole), 30 + head_length)
  end
  call('SET', key, new, 'PX', format('%.0f', ms))
  return DONE
end

local answers = {}
for i, key in ipairs(KEYS) do
  answers[i] = step(key, ARGV[i])
end
return answers
