"""Does what a page of the manual says, as its reader would, but with servers that the tests started."""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import time
import tomllib
from pathlib import Path

from tests.manual.pages import Block, blocks_of, shows
from tests.rig.servers import Service, free_port

SERVE = "tocsin serve --config tocsin.toml"
_PATIENCE_SECONDS = 180


class Reader:
    """Has one directory and at most one service, which the pages that it follows share.

    `addresses` maps each address in the manual to the one that stands in for it.
    """

    def __init__(self, directory: Path, addresses: dict[str, str] | None = None) -> None:
        self.directory, self.port = directory, free_port()
        self.addresses = {"http://127.0.0.1:8080": f"http://127.0.0.1:{self.port}"}
        self.addresses |= addresses or {}
        self.service: Service | None = None
        self._serving: list[str] = []
        self._begin()

    def _begin(self) -> None:
        """A page starts in a new shell and a new Python."""
        self._names: dict[str, object] = {}
        self._env = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("TOCSIN_") and not name.lower().endswith("_proxy")
        }
        self._env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def follow(self, page: str) -> str:
        """Runs a page's blocks in order, and returns all that they printed."""
        self._begin()
        blocks, printed = blocks_of(page), []
        for block, after in zip(blocks, [*blocks[1:], None], strict=True):
            expected = self.here(after.text) if after and after.kind == "output" else ""
            if "file" in block.marks:
                self.save(block.marks["file"], block.text)
            elif block.kind == "serve":
                self.serve(*block.commands)
            elif block.kind in ("sh", "python"):
                printed.append(self._run(block, expected))
        return "\n".join(printed)

    def here(self, text: str) -> str:
        """With the stand-ins' addresses. Any other address is refused, so that nothing else is reached."""
        for written, own in self.addresses.items():
            text = text.replace(written, own)
        for url in re.findall(r"\w+://[^\s'\"]+", text):
            assert url.startswith(tuple(self.addresses.values())), f"No test server is at {url}"
        return text

    def save(self, name: str, text: str) -> None:
        text = self.here(text)
        if name.endswith(".toml"):
            assert all("url" in sink for sink in tomllib.loads(text).get("sinks", ())), (
                "A sink that is served needs a url, or PagerDuty's own would be reached"
            )
        (self.directory / name).write_text(text)

    def serve(self, command: str) -> Service:
        """A start costs seconds, so a service that has these flags already only reads its file again."""
        words = shlex.split(self.here(command))
        assert words[:2] == ["tocsin", "serve"]
        if self.service:
            assert words == self._serving, "Pages that share a reader must start the same service"
            self.service.post("/-/reload")
            return self.service
        secrets = {name: value for name, value in self._env.items() if name.startswith("TOCSIN_")}
        service = Service(self.directory, env=secrets)
        service.url = service.http.base_url = f"http://127.0.0.1:{self.port}"
        service.command = [sys.executable, "-m", "service.cli", *words[1:], f"--port={self.port}"]
        self.service, self._serving = service, words
        return service.start()

    def close(self) -> None:
        if self.service:
            self.service.stop()
            assert "Traceback" not in self.service.output

    def _run(self, block: Block, expected: str) -> str:
        deadline = time.monotonic() + _PATIENCE_SECONDS * ("retry" in block.marks)
        while True:
            status, printed = self._python(block) if block.kind == "python" else self._shell(block)
            if status == int(block.marks.get("status", 0)) and shows(printed, expected):
                return printed
            assert time.monotonic() < deadline, (
                f"{block} exited with {status} and printed:\n{printed}\nThe page shows:\n{expected}"
            )
            time.sleep(0.2)

    def _python(self, block: Block) -> tuple[int, str]:
        with contextlib.chdir(self.directory), contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(self.here(block.text), str(block), "exec"), self._names)
        return 0, printed.getvalue()

    def _shell(self, block: Block) -> tuple[int, str]:
        """Variables outlive their block, and curl fails on an answer that is an error."""
        kept = self.directory / ".variables"
        before = f'trap "env -0 >{shlex.quote(str(kept))}" EXIT\n'
        before += 'curl() { command curl -q --fail-with-body "$@"; }\n'
        done = subprocess.run(
            ["bash", "-aeuo", "pipefail", "-c", before + self.here(block.text)],
            cwd=self.directory,
            env=self._env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=600,
        )
        self._env = dict(each.split("=", 1) for each in kept.read_text().split("\0") if each)
        return done.returncode, done.stdout
