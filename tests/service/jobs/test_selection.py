import asyncio
from unittest import mock

import pytest

from service.config import Config
from service.intake import remote_write
from service.jobs import selection
from service.jobs.selection import Selection
from tests.rig import servers


@pytest.mark.parametrize(("values", "members"), [([1.0], [['up{job="a"}']]), ([], [])])
def test_a_series_with_no_samples_joins_no_group(values, members):
    """That is how a native histogram is read."""
    body = servers.remote_write(
        [
            ({"__name__": "latency", "job": "a"}, [], []),
            ({"__name__": "up", "job": "a"}, values, values),
        ]
    )
    routed = asyncio.run(Selection(Config(group_by=["job"]), None).routed(remote_write.read(body)))
    assert [list(scrape.names) for scrape in routed.groups.values()] == members


def test_a_few_series_too_many_are_not_all_routed_again(monkeypatch):
    monkeypatch.setattr(selection, "_REMEMBERED", 1000)
    routes = Selection(Config(limits={"streams": 1}), None)
    requests = [
        remote_write.read(
            servers.remote_write(({"__name__": f"m{i}_{j}"}, [1], [1]) for j in range(20))
        )
        for i in range(51)
    ]
    for _ in range(4):
        with mock.patch.object(routes, "route", wraps=routes.route) as decided:
            taken = sum(len(asyncio.run(routes.routed(each)).streams) for each in requests)
    assert (taken, decided.call_count < 100) == (1020, True)
