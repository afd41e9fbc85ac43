"""Pairs of Prometheus servers, as several workers route their samples."""

import time

import numpy as np
import pytest

from calibration import online
from service.config import Config
from service.intake import remote_write
from service.jobs.selection import Selection
from service.store.elections import Elections
from tests.rig import servers
from tests.rig.connections import connected
from tests.rig.servers import Redis, until


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Redis(tmp_path_factory.mktemp("elections")) as running:
        yield running


@pytest.fixture
def write(server):
    """Routes one series' samples, each time in a new worker."""
    server.client.flushall()

    def write(replica, values=(1,), times=(1,), silence=30, group_by=(), **labels):
        config = Config(replica_label="replica", group_by=list(group_by))
        labels = {"__name__": "n_total", "job": "j", "replica": replica} | labels
        written = remote_write.read(servers.remote_write([(labels, values, times)]))
        return connected(
            server.url, lambda c: Selection(config, Elections(c, silence)).routed(written)
        )

    return write


def test_the_first_to_be_heard_is_taken_without_its_label(write):
    found = [write(replica, [1, 2], [1, 2]) for replica in "bab"]
    assert [list(each.streams) for each in found] == [
        ['n_total{job="j"}'],
        [],
        ['n_total{job="j"}'],
    ]
    assert [each.dropped["other_replica"] for each in found] == [0, 2, 0]


def test_a_series_with_no_replica_is_always_taken(write):
    assert [len(write(replica).streams) for replica in ("a", "")] == [1, 1]


@pytest.mark.parametrize("names", ["ba", "cd"])
@pytest.mark.parametrize(
    ("group_by", "label"),
    [((), "site"), (("job",), "cluster"), (("job",), "instance"), (("job", "site"), "site")],
)
def test_pairs_do_not_shut_each_other_out(write, names, group_by, label):
    senders = [*(("north", each) for each in "ab"), *(("south", each) for each in names)]
    found = [write(replica, group_by=group_by, **{label: site}) for site, replica in senders]
    assert [each.dropped.total() for each in found] == [0, 1, 0, 1]


def test_a_targets_members_all_come_from_one_replica(write):
    write("a", group_by=["job"])
    assert not write("b", group_by=["job"], __name__="new").groups


def test_a_standbys_stale_marker_ends_nothing(write):
    write("a")
    assert not write("b", [servers.STALE]).streams


def test_a_counter_has_no_rate_across_a_changeover(write):
    (before,) = write("a", [0, 15, 30], [0, 15, 30], silence=0.3).streams.values()
    taken = until(lambda: write("b", [9000, 9015], [75, 90]).streams)
    settings = online.self_calibrating({"counter": True})
    detector = online.Detector(online.start("s", "0", {"__name__": "s"}, settings, 0), settings)
    for batch in (before, *taken.values()):
        detector.commit(online.observe(detector.stream, batch, 100.0))
    assert np.array_equal(detector.history.values, [1, 1, 1])
    assert not write("a").streams


def test_a_replica_that_scrapes_seldom_is_not_silent_between_scrapes(write):
    write("a", silence=0.1)
    time.sleep(1.5)
    write("a", silence=0.1)
    time.sleep(0.2)
    assert not write("b", silence=0.1).streams
