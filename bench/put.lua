-- For wrk: 128-byte writes to the gateway, over 64,000 keys.
local value, count = string.rep("v", 128), 0

function request()
    count = count + 1
    local key = string.format("/v1/kv/quorate-bench/%d/%d", count % 64, math.floor(count / 64) % 1000)
    return wrk.format("PUT", key, nil, value)
end
