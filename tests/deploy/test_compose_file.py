"""docker-compose.yml as Compose itself reads it. `docker-compose config` needs no Docker engine."""

import json
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHIPPED = (ROOT / "docker-compose.yml").read_text()


@pytest.fixture
def config(program, tmp_path):
    """Runs the command with only the variables given, and with no .env of a developer's."""
    command = [program("docker-compose"), "--file", "-", "--project-directory", ROOT]
    command += ["--env-file", "/dev/null", "--profile", "demo", "config", "--format", "json"]

    def run(text, **variables):
        env = {"HOME": str(tmp_path)} | variables
        return subprocess.run(command, input=text, env=env, capture_output=True, text=True)

    return run


def test_compose_accepts_the_file_and_every_path_in_it_exists(config):
    done = config(SHIPPED, GRAFANA_PASSWORD="x", TOCSIN_TOKEN="secret")
    assert (done.returncode, done.stderr) == (0, "")
    services = json.loads(done.stdout)["services"]
    assert set(services) == {"tocsin", "redis", "prometheus", "alertmanager", "grafana", "demo"}
    for name in ("tocsin", "prometheus", "demo"):
        assert services[name]["environment"]["TOCSIN_TOKEN"] == "secret"
    mounts = [mount for each in services.values() for mount in each.get("volumes", ())]
    paths = [Path(mount["source"]) for mount in mounts if mount["type"] == "bind"]
    builds = [each["build"] for each in services.values() if "build" in each]
    paths += [Path(build["context"], build["dockerfile"]) for build in builds]
    assert paths
    assert [path for path in paths if not path.exists()] == []


def test_compose_asks_for_grafanas_password(config):
    done = config(SHIPPED)
    assert done.returncode != 0
    assert "Set GRAFANA_PASSWORD" in done.stderr


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("stop_grace_period:", "stop_grace:", "stop_grace"),
        ("depends_on:\n      redis:", "depends_on:\n      valkey:", 'undefined service "valkey"'),
        ("- redis:/data", "- store:/data", "undefined volume store"),
    ],
)
def test_compose_refuses_a_broken_file(config, right, wrong, cause):
    done = config(SHIPPED.replace(right, wrong), GRAFANA_PASSWORD="x")
    assert done.returncode != 0
    assert cause in done.stderr
