"""`tocsin config`: checking a file, and asking a service what it would change."""

import os
from pathlib import Path
from typing import Any

import click
import httpx

from service import config
from service.delivery import post
from service.errors import SetupError

_SECONDS = 300.0


def check(file: Path, flags: dict[str, Any]) -> None:
    for sink in config.load(file, flags).all_sinks:
        post.trust(sink)
    click.echo(f"{file} is valid.")


def diff(file: Path, to: str) -> None:
    text, token = config.read(file), os.environ.get("TOCSIN_TOKEN", "").strip()
    headers = {"content-type": "text/plain"}
    headers |= {"authorization": f"Bearer {token}"} if token else {}
    try:
        response = httpx.post(
            f"{to.rstrip('/')}/-/diff", content=text, headers=headers, timeout=_SECONDS
        )
        found = dict(response.json())
    except (httpx.HTTPError, httpx.InvalidURL, ValueError, TypeError) as error:
        raise SetupError(
            f"Tocsin at {to.rpartition('@')[2]} did not answer ({type(error).__name__}). Check --to."
        ) from None
    if not response.is_success or "changes" not in found:
        raise SetupError(f"Tocsin answered {response.status_code}: {found.get('detail')}")
    streams = found["streams"]
    lines = found["changes"] + [f"{key}: needs a restart" for key in found["needs_restart"]]
    if streams["changed"]:
        lines.append(f"New settings for {_some(streams['changed'], streams['names'])}")
    lines += [f"For {_some(k['count'], k['names'])}: {k['reason']}" for k in streams["kept"]]
    click.echo("\n".join(lines) or "A reload would change nothing.")


def _some(count: int, names: list[str]) -> str:
    return ", ".join(names[:3]) + f" and {count - 3:,} more" * (count > 3)
