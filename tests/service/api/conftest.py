import gzip

import pytest

from tests.rig.servers import Service, free_port


@pytest.fixture(scope="module")
def flooded(tmp_path_factory):
    """A service for thousands of alarms. Their events wait, since its webhook is down.

    Delivering them would take minutes, during which other tests would wait for their own.
    """
    nowhere = f"http://127.0.0.1:{free_port()}"
    with Service(tmp_path_factory.mktemp("flooded"), "--webhook", nowhere) as running:
        yield running
    assert "Traceback" not in running.output


@pytest.fixture
def german_csv(random):
    """99 timed rows with semicolons and decimal commas, in UTF-16, gzipped."""
    rows = "".join(f"{1.7e9 + i:.0f};{v:.4f}\n" for i, v in enumerate(random.normal(size=99)))
    return gzip.compress(f"Zeit;Wert\n{rows}".replace(".", ",").encode("utf-16"))
