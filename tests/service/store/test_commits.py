"""A commit is whole even while its slot migrates, when Redis refuses a key that a script has emptied."""

import contextlib

import pytest

from service.store import keys
from tests.rig.clusters import begin_move, cluster
from tests.rig.servers import Service, path_of, until


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield cluster(stack, tmp_path_factory.mktemp("cluster"))


@pytest.fixture(scope="module")
def clustered(nodes):
    with Service(nodes[0].directory, "--redis-url", nodes[0].url) as service:
        yield service


@pytest.fixture
def alone(clustered, name, linear, random):
    """The cluster's only stream, and so the only entry in its index."""
    clustered.calibrate(name, random.normal(size=200), history=200, **linear)
    yield name
    clustered.http.delete(path_of(name)).raise_for_status()


@pytest.fixture
def plots(nodes, alone):
    """The server and the key of the queue of plots, which the end of the stream's alarm is put in."""
    (source,) = [node for node in nodes if node.client.keys(f"*:stream:{alone}")]
    key = keys.queue(keys.shard_of(alone), "plot")
    yield source.client, key
    source.client.delete(key)


@contextlib.contextmanager
def migrating(nodes, stream):
    """The stream's slot has begun to move, but all its keys are still where they were."""
    ((source, key),) = [(n, key) for n in nodes for key in n.client.keys(f"*:stream:{stream}")]
    target = next(node for node in nodes if node is not source)
    slot = source.client.execute_command("CLUSTER", "KEYSLOT", key)
    begin_move(slot, source, target)
    try:
        yield
    finally:
        for node in (source, target):
            node.client.execute_command("CLUSTER", "SETSLOT", slot, "STABLE")


def test_a_commit_that_replaces_the_only_entry_of_an_index_is_whole(nodes, clustered, alone, plots):
    server, queue = plots
    server.zadd(queue, {"another stream, not yet due": 1e12})
    assert clustered.send(alone, [9.0] * 5)["alarms"]
    with migrating(nodes, alone):
        response = clustered.http.post(f"{path_of(alone)}/reset")
    listed = clustered.get("/v1/streams", status="ok")["streams"]
    assert [each["stream"] for each in listed] == [alone]
    assert clustered.alarms(alone)[0]["resolution"]["reason"] == "reset"
    assert response.status_code == 200


def test_a_commit_that_needs_a_new_key_is_refused_whole_until_the_move_ends(
    nodes, clustered, alone, plots
):
    server, queue = plots
    assert clustered.send(alone, [9.0] * 5)["alarms"]
    until(lambda: not server.exists(queue))
    with migrating(nodes, alone):
        assert clustered.http.post(f"{path_of(alone)}/reset").status_code == 503
    assert clustered.status(alone)["status"] == "alarm"
    assert clustered.alarms(alone)[0]["resolution"] is None
    assert clustered.post(f"{path_of(alone)}/reset")["status"] == "ok"


def test_a_commit_that_replaces_all_of_a_history_is_whole(nodes, clustered, alone, random):
    clustered.send(alone, [0.0] * 10)
    values = random.uniform(-0.1, 0.1, 1000).tolist()
    with migrating(nodes, alone):
        response = clustered.http.post(f"{path_of(alone)}/observations", json={"values": values})
    assert clustered.get(f"{path_of(alone)}/history")["value"] == values[-200:]
    assert response.status_code == 200
