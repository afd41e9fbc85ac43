import itertools
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from tests.rig.servers import Receiver, Service, free_port, path_of

SECRET = "whsec_dGVzdHMtb25seS1zaWduaW5nLXNlY3JldA=="
TOKENS = {"TOCSIN_TOKEN": "full", "TOCSIN_INGEST_TOKEN": "ingest", "TOCSIN_READ_TOKEN": "read"}
_names = itertools.count()


# Long simulations, generated inputs and child processes, besides the tests that are marked as slow.
_SLOW_FILES = (
    "test_by_model test_past test_demo test_compiling test_cache test_notice test_replay test_fuzzing "
    "test_learn test_learning test_detection test_refit test_slow test_paper test_admission"
)
# Files that take long go first, so that no worker is left alone with one at the end. Those that mostly
# wait alternate with those that compute, which keeps the cores in use.
_FIRST_FILES = """
    manual/test_guides.py jobs/test_queries.py online/test_learning.py cli/test_serve.py
    threshold/test_by_model.py deploy/test_replicas.py cli/test_backfill.py
    deploy/test_compose.py formats/test_format_1.py jobs/test_reloading.py baseline/test_past.py
    delivery/test_troubled_sinks.py group/test_learn.py deploy/test_stack.py cli/test_replay.py
    deploy/test_host.py compiling/test_notice.py store/test_connection.py online/test_refit.py
    delivery/test_notifier.py api/test_routes.py delivery/test_chat.py deploy/test_paging.py
    web/test_alarms.py web/test_page.py cli/test_source.py web/test_overview.py api/test_protocol.py
    web/test_upload.py ingest/test_assembly.py calibration/test_fit.py tocsin/test_detector.py
"""


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")
    parser.addoption("--quick", action="store_true", help="leave out servers and long simulations")


def pytest_collection_modifyitems(config, items):
    def is_slow(item):
        imported = getattr(getattr(item, "module", None), "__dict__", {}).keys()
        servers = {"hook", "service", "guarded_server", "flooded", "sinks", "program"} & set(
            item.fixturenames
        )
        marked = item.get_closest_marker("slow") or item.path.stem in _SLOW_FILES.split()
        return servers or {"Service", "Redis", "Process"} & imported or marked

    if config.getoption("--quick"):
        config.hook.pytest_deselected(items=list(filter(is_slow, items)))
        items[:] = itertools.filterfalse(is_slow, items)
    first = _FIRST_FILES.split()
    places = {
        path: next((i for i, each in enumerate(first) if path.match(each)), len(first))
        for path in {item.path for item in items}
    }
    items.sort(key=lambda item: places[item.path])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
    return report


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def program():
    """Finds one of Debian's programs, or skips the test."""
    return lambda name: shutil.which(name) or pytest.skip(f"{name} is not installed")


@pytest.fixture(scope="session")
def secret():
    return SECRET


@pytest.fixture(scope="session")
def hook():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture(scope="session")
def service(tmp_path_factory, hook):
    """A service that tests share, each with streams of its own."""
    directory = tmp_path_factory.mktemp("shared")
    with Service(
        directory, "--webhook", hook.url, env={"TOCSIN_WEBHOOK_SECRET": SECRET}
    ) as running:
        yield running
    assert "Traceback" not in running.output


@pytest.fixture(scope="session")
def guarded_server(tmp_path_factory):
    config = """
        streams = [{ match = "no.*", ignore = true }, { match = "*", warmup = 77 }]
        limits = { streams = 8 }
    """
    with Service(tmp_path_factory.mktemp("guarded"), config=config, env=TOKENS) as running:
        yield running
    assert "Traceback" not in running.output


@pytest.fixture
def guarded(guarded_server):
    """A shared service with tokens, stream patterns and a limit. Each test finds it empty."""
    yield guarded_server
    for each in guarded_server.get("/v1/streams")["streams"]:
        guarded_server.http.delete(path_of(each["stream"])).raise_for_status()


@pytest.fixture
def name():
    return f"stream.{next(_names)}.x"


@pytest.fixture(scope="session")
def linear():
    """Fields for a calibration that is quick to fit."""
    targets = [{"shift": 1}, {"shift": -1}]
    return {"dictionary": {"kind": "poly", "order": 1}, "targets": targets, "threshold": "bound"}


@pytest.fixture
def calibrated(service, name, linear, random):
    """The name of a new stream of the shared service, calibrated on standard normal values."""
    service.calibrate(name, random.normal(size=200), **linear)
    return name


@pytest.fixture
def awkward(name):
    """A stream's name that a path, a label and JSON must each escape."""
    return f'web/1 {{"é"}} 100% {name}'


@pytest.fixture
def dropped(service, awkward, random):
    """A stream with the default targets, whose level has fallen: its report, and its one alarm."""
    report = service.calibrate(awkward, random.normal(size=1000))
    values = [*random.normal(np.repeat([0, -5], 100)), None, float("nan"), float("inf")]
    answer = service.send(awkward, values)
    (alarm,) = answer["alarms"]
    return SimpleNamespace(name=awkward, report=report, answer=answer, alarm=alarm)


@pytest.fixture(scope="module")
def sinks(tmp_path_factory):
    """A shared service with a sink for each test of delivery, chosen by a stream's name."""
    with Receiver() as flaky, Receiver() as gone, Receiver() as slack, Receiver() as keyed:
        headers = '{ X-Key = "hidden-key", Webhook-ID = "mine" }'
        nowhere = f"http://127.0.0.1:{free_port()}/hidden-path"
        config = f"""
            sinks = [
                {{ name = "dead", url = "{nowhere}", streams = ["flaky*"] }},
                {{ name = "flaky", url = "{flaky.url}", streams = ["flaky*"] }},
                {{ name = "keyed", url = "{keyed.url}", streams = ["keyed*"], headers = {headers} }},
                {{ name = "gone", url = "{gone.url}", streams = ["gone*"] }},
                {{ type = "slack", url = "{slack.url}", streams = ["<*"] }},
            ]
        """
        with Service(tmp_path_factory.mktemp("sinks"), config=config) as service:
            yield SimpleNamespace(service=service, flaky=flaky, gone=gone, slack=slack, keyed=keyed)
    assert "hidden-" not in service.output
