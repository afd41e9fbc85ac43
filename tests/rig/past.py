"""A real Prometheus that holds generated weeks."""

import json
import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import httpx

from service.intake.remote_write import named
from tests.rig.servers import LOCAL, Process, free_port


class Past(Process):
    """`series` gives labels, values and Unix seconds. With a `password`, it asks for that bcrypt hash."""

    def __init__(
        self,
        directory: Path,
        series: Iterable[tuple[dict[str, str], Any, Any]],
        *flags: str,
        password: str = "",
        scrapes: Iterable[dict[str, Any]] = (),
    ) -> None:
        self.url = f"http://127.0.0.1:{(port := free_port())}"
        options = [
            "--config.file=prometheus.yml",
            "--web.config.file=web.yml",
            "--storage.tsdb.path=tsdb",
        ]
        options += ["--storage.tsdb.retention.time=100y", f"--web.listen-address=127.0.0.1:{port}"]
        super().__init__([shutil.which("prometheus"), *options, *flags], directory)
        (directory / "prometheus.yml").write_text(
            json.dumps(
                {"global": {"external_labels": {"site": "north"}}, "scrape_configs": [*scrapes]}
            )
        )
        (directory / "web.yml").write_text(
            json.dumps({"basic_auth_users": {"me": password}} if password else {})
        )
        with (directory / "past.txt").open("w") as file:
            for labels, values, times in series:
                name = named(labels).name
                file.writelines(
                    f"{name} {v:.10g} {t:.0f}\n"
                    for v, t in zip(values.tolist(), times.tolist(), strict=True)
                )
            file.write("# EOF\n")
        command = [
            "promtool",
            "tsdb",
            "create-blocks-from",
            "openmetrics",
            "--max-block-duration=2000h",
        ]
        subprocess.run(
            [*command, "past.txt", "tsdb"], cwd=directory, check=True, capture_output=True
        )
        (directory / "past.txt").unlink()

    def ready(self) -> object:
        status = httpx.get(f"{self.url}/-/ready", **LOCAL).status_code
        return status in (200, 401)
