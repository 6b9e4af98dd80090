-- wrk's script. Arguments: start, read, write or invented; and a file with one Cookie header a line.
local mode
local heads = {}
local count = 0

function init(args)
  mode = args[1]
  count = os.time() * 1000
  for cookie in io.lines(args[2]) do
    heads[#heads + 1] = " HTTP/1.1\r\nHost: 127.0.0.1\r\nSec-Fetch-Site: same-origin\r\nCookie: " .. cookie .. "\r\n"
  end
end

function request()
  count = count + 1
  local head = heads[count % #heads + 1]
  if mode == "write" then
    return "POST /set?k=a&v=" .. count .. head .. "Content-Length: 0\r\n\r\n"
  elseif mode == "start" then
    return "GET /start?k=a" .. head .. "\r\n"
  elseif mode == "invented" then
    head = head:gsub("=AQ" .. ("."):rep(16), ("=AQ%016d"):format(count))
  end
  return "GET /get?k=a" .. head .. "\r\n"
end

function done(summary, latency)
  local errors = summary.errors
  print(("RESULT %f %f %f %d"):format(
    summary.requests / summary.duration * 1e6, latency:percentile(99) / 1000, latency.max / 1000,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
