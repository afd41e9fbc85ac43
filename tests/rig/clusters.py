"""Real Redis clusters on loopback."""

from tests.rig.servers import Redis, free_port, until


def begin_move(slot, source, target):
    ids = [node.client.execute_command("CLUSTER", "MYID") for node in (source, target)]
    target.client.execute_command("CLUSTER", "SETSLOT", slot, "IMPORTING", ids[0])
    source.client.execute_command("CLUSTER", "SETSLOT", slot, "MIGRATING", ids[1])


def move(slot, source, target, nodes):
    begin_move(slot, source, target)
    while keys := source.client.execute_command("CLUSTER", "GETKEYSINSLOT", slot, 2):
        source.client.execute_command(
            "MIGRATE", "127.0.0.1", target.port, "", 0, 5000, "KEYS", *keys
        )
    owner = target.client.execute_command("CLUSTER", "MYID")
    for node in (target, source, *nodes):
        node.client.execute_command("CLUSTER", "SETSLOT", slot, "NODE", owner)


def cluster(stack, directory, *options, primaries=3, spares=0):
    """The primaries, and then any nodes with no slots."""
    buses = [free_port() for _ in range(primaries + spares)]
    options = ("--cluster-enabled", "yes", *options)
    nodes = [
        stack.enter_context(Redis(directory / str(bus), *options, "--cluster-port", bus))
        for bus in buses
    ]
    for i, node in enumerate(nodes):
        if i < primaries:
            slots = (16384 * i // primaries, 16384 * (i + 1) // primaries - 1)
            node.client.execute_command("CLUSTER", "ADDSLOTSRANGE", *slots)
        node.client.execute_command("CLUSTER", "MEET", "127.0.0.1", nodes[0].port, buses[0])
    for node in nodes:
        until(lambda n=node: "cluster_state:ok" in str(n.client.execute_command("CLUSTER", "INFO")))
    return nodes
