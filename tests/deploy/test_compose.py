"""Prometheus as Compose starts it, with the shipped files and only their addresses changed."""

import contextlib
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
import yaml

from tests.deploy import grafana
from tests.rig.servers import Process, Service, free_port, until

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
GROUP_BY = SERVICES["tocsin"]["environment"]["TOCSIN_GROUP_BY"]
TOKEN = "a$b'c\"d\\e%s"
NAMES = ['lat{pod="api-1"}', r'disk{path="C:\\temp\n"}', "a|b (c) [d]+ $e/f's é"]


def environment(service, token):
    """The variable that holds the token, if Compose passes it on."""
    passed = SERVICES[service].get("environment", {}).get("TOCSIN_TOKEN") == "${TOCSIN_TOKEN:-}"
    return {"TOCSIN_TOKEN": token} if passed else {}


@contextlib.contextmanager
def composed(directory, token):
    address = f"127.0.0.1:{free_port()}"
    queries = (ROOT / "deploy/tocsin/tocsin.toml").read_text()
    queries = queries.replace('step = "1m"', 'step = "1s"\nsince = "1m"')
    env = environment("tocsin", token) | {"TOCSIN_PROMETHEUS": f"http://{address}"}
    service = Service(directory, "--group-by", GROUP_BY, config=queries, env=env)
    mounted = shutil.copytree(ROOT / "deploy/prometheus", directory / "mounted")
    text = (mounted / "prometheus.yml").read_text()
    for shipped, here in {
        "tocsin:8080": f"127.0.0.1:{service.port}",
        "localhost:9090": address,
        "alertmanager:9093": f"127.0.0.1:{free_port()}",
        "15s": "500ms",
    }.items():
        text = text.replace(shipped, here)
    settings = yaml.safe_load(text)
    settings["remote_write"][0]["queue_config"] = {"batch_send_deadline": "200ms"}
    (mounted / "prometheus.yml").write_text(yaml.safe_dump(settings))
    command = [
        re.sub("^/etc/prometheus", str(mounted), w) for w in SERVICES["prometheus"]["entrypoint"]
    ]
    command += ["--storage.tsdb.path=tsdb", f"--web.listen-address={address}"]
    env = environment("prometheus", token) | {"TMPDIR": str(directory)}

    def query(text):
        answer = http.get(f"http://{address}/api/v1/query", params={"query": text})
        assert answer.status_code != 400, answer.text
        return answer.json()["data"]["result"] if answer.is_success else []

    with httpx.Client(trust_env=False) as http, service, Process(command, directory, env):
        yield SimpleNamespace(service=service, query=query)


@pytest.fixture(scope="module")
def stack(tmp_path_factory, program):
    program("prometheus")
    with composed(tmp_path_factory.mktemp("compose"), TOKEN) as running:
        yield running


def test_a_token_guards_the_service(stack):
    assert httpx.get(f"{stack.service.url}/metrics", trust_env=False).status_code == 401


def test_scrapes_carry_the_token(stack):
    assert until(lambda: stack.query('up{job="tocsin"} == 1'))


def written(stack):
    return [
        each for each in stack.service.get("/v1/groups")["groups"] if "instance" in each["labels"]
    ]


def test_remote_write_carries_the_token(stack):
    assert until(lambda: written(stack))


def test_the_shipped_queries_all_find_series(stack):
    def states():
        return [(q["status"], q["series"] > 0) for q in stack.service.get("/v1/queries")["queries"]]

    assert until(lambda: states() == [("ok", True)] * 3)


def test_the_demo_is_given_the_token():
    assert environment("demo", TOKEN) == {"TOCSIN_TOKEN": TOKEN}


def test_scrapes_are_written_back_with_no_token(tmp_path, program):
    program("prometheus")
    with composed(tmp_path, "") as stack:
        assert until(lambda: stack.query('up{job="tocsin"} == 1'))
        assert until(lambda: written(stack))


@pytest.fixture(scope="module")
def alarmed(stack, linear):
    for name in NAMES:
        stack.service.calibrate(name, np.random.default_rng(0).normal(size=100), **linear)
        stack.service.send(name, [0.0] * 5 + [9.0] * 5)


@pytest.mark.usefixtures("alarmed")
@pytest.mark.parametrize("chosen", [*([name] for name in NAMES), NAMES])
def test_the_stream_dashboard_finds_just_the_chosen_streams(stack, chosen):
    *of_streams, of_notes = grafana.queries("stream", *chosen)
    for text in of_streams:
        until(lambda t=text: {r["metric"]["stream"] for r in stack.query(t)} == set(chosen), 30)
    until(lambda: {r["metric"]["about"] for r in stack.query(of_notes)} == set(chosen), 30)
