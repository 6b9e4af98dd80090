-- Answers each key with its record up to the end of the head, or with nothing. steps.lua has the layout.
local answers = {}
for i, key in ipairs(KEYS) do
  local start = redis.pcall('GETRANGE', key, '0', '511')
  if type(start) ~= 'string' then
    -- The key is of another type, or the user's rights are those that an earlier release needed.
    start = redis.call('MGET', key)[1] or ''
  end
  local length = #start >= 29 and 29 + struct.unpack('>I4', start, 26) or #start
  if #start == 512 and length > 512 then
    local more = redis.pcall('GETRANGE', key, '0', string.format('%.0f', length - 1))
    start = type(more) == 'string' and more or start
  end
  answers[i] = start ~= '' and string.sub(start, 1, length)
end
return answers
