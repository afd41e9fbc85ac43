import json
import os
import re
import subprocess
import sys
from pathlib import Path

from tests.rig.servers import Service

HOOKS = """
import schemathesis

schemathesis.serializer.alias("application/x-ndjson", "text/plain")
schemathesis.serializer.alias("application/x-protobuf", "application/octet-stream")
"""


def test_generated_requests_find_no_server_error(tmp_path):
    (tmp_path / "hooks.py").write_text(HOOKS)
    env = os.environ | {"SCHEMATHESIS_HOOKS": "hooks"}
    with Service(tmp_path) as service:
        options = ["--checks", "not_a_server_error", "--max-examples", "8", "--seed", "1"]
        options += ["--phases", "examples,fuzzing", "--suppress-health-check", "all"]
        options += ["--request-timeout", "120"]  # a first calibration waits for an idle core
        command = [
            Path(sys.executable).with_name("schemathesis"),
            "run",
            f"{service.url}/openapi.json",
        ]
        done = subprocess.run(
            [*command, *options], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout[-5000:]
    assert "Traceback" not in service.output


def test_the_openapi_examples_work(service, name, dropped):
    tried, places = 0, {"stream": name, "group": name, "id": dropped.alarm["id"]}
    for path, operations in service.get("/openapi.json")["paths"].items():
        for kind, content in (
            operations.get("post", {}).get("requestBody", {}).get("content", {}).items()
        ):
            for example in content.get("examples", {}).values():
                body = (
                    json.dumps(example["value"]) if kind == "application/json" else example["value"]
                )
                response = service.http.post(
                    path.format(**places), content=body, headers={"content-type": kind}
                )
                assert response.is_success, response.text
                tried += 1
    assert tried == 14


def test_the_reference_loads_nothing_from_outside(service):
    page = service.http.get("/docs")
    assert not re.search(r'<script|<link|src=|href="(https?:)?//', page.text)
    assert page.headers["content-security-policy"].startswith("default-src 'none'; style-src 'sha")


def test_the_reference_has_every_route(service):
    page = service.http.get("/docs").text
    for path, operations in service.get("/openapi.json")["paths"].items():
        assert all(f"<h3>{method.upper()} {path}</h3>" in page for method in operations)


def test_every_link_in_the_reference_leads_somewhere(service):
    page = service.http.get("/docs").text
    assert set(re.findall('href="#(.*?)"', page)) <= set(re.findall('id="(.*?)"', page))
