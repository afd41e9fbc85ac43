import asyncio

from service.store import keys, readings
from service.store.connection import Connection
from tests.rig.servers import Redis


def test_a_reading_is_found_after_its_hash_has_had_its_turn_and_is_kept_once(tmp_path):
    place = readings.Place.of("series")
    hashes = [keys.readings(place.shard, turn) for turn in (0, 1)]

    async def offer(time, reading):
        connection = Connection(server.url)
        try:
            return await readings.exchange(connection, [(place, time, time, reading)], 10**9)
        finally:
            await connection.close()

    with Redis(tmp_path) as server:
        assert asyncio.run(offer(1.0, b"first")) == [b""]
        other, current = sorted(hashes, key=server.client.exists)
        server.client.rename(current, other)
        assert [asyncio.run(offer(2.0, b"second")) for _ in range(2)] == [[b"first"]] * 2
        assert (server.client.exists(other), server.client.ttl(current) >= 10**9) == (0, True)
