"""The page as one self-contained document, live or with a replay's results inside."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from typing import Any

from pydantic_core import to_json

_SCRIPTS = "dom words address service chart zoom forms actions settings alarms stream fleet upload list app"


@cache
def _file(name: str) -> str:
    return (files("service.web") / name).read_text("utf-8")


def _script() -> str:
    return '"use strict";\n' + "\n".join(_file(f"{name}.js") for name in _SCRIPTS.split())


@cache
def _policy() -> str:
    """Only the page's own script and style may run, so a stream's name never can."""
    script, style = (
        base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
        for text in (_script(), _file("page.css"))
    )
    return (
        f"default-src 'none'; script-src 'sha256-{script}'; style-src 'sha256-{style}'; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
    )


def headers() -> dict[str, str]:
    return {
        "content-security-policy": f"{_policy()}; frame-ancestors 'none'",
        "referrer-policy": "no-referrer",
    }


def live() -> str:
    return _document("null")


def report(views: list[dict[str, Any]]) -> str:
    return _document(to_json(views, inf_nan_mode="null").decode().replace("<", "\\u003c"))


def _document(data: str) -> str:
    return _file("page.html").format(
        policy=_policy(), style=_file("page.css"), script=_script(), data=data
    )
