-- Returns the value of the last of KEYS. A proxy sends a script to the server of the first.

return redis.call('GET', KEYS[#KEYS])
