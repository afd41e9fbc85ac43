"""Who may do what.

With tokens, a request needs the right bearer token. Without them, the danger is a foreign web page
using the operator's browser: directly (told by its Origin), or under a name that it has pointed at
this machine (told by its Host).
"""

import base64
import binascii
import contextlib
import hmac
import ipaddress
from functools import lru_cache
from urllib.parse import parse_qs, urlsplit

from fastapi import Response
from starlette.types import Scope

from service.api.problems import problem
from service.config import Config

# These hold no data. The page asks for a token itself.
_PUBLIC = frozenset({"/", "/healthz", "/readyz", "/docs", "/openapi.json", "/ping", "/health"})
# InfluxDB's clients have their own ways to send a token.
_INFLUX = frozenset({"/write", "/api/v2/write", "/query"})
_CHALLENGE = {"www-authenticate": "Bearer"}


def _given(scope: Scope) -> list[bytes]:
    """What a request offers as its token. For InfluxDB that may be a password, with any user's name."""
    scheme, _, token = scope["by_name"].get(b"authorization", b"").partition(b" ")
    scheme, token = scheme.lower(), token.strip()
    if scheme == b"bearer":
        return [token]
    if scope["path"] not in _INFLUX:
        return []
    if scheme == b"token":
        return [token, token.partition(b":")[2]]
    found = [p.encode() for p in parse_qs(scope["query_string"].decode("latin-1")).get("p", [])[:1]]
    with contextlib.suppress(binascii.Error):
        found += [base64.b64decode(token).partition(b":")[2]] if scheme == b"basic" else []
    return found


class Access:
    def __init__(self, config: Config) -> None:
        kinds = {"full": config.token, "ingest": config.ingest_token, "read": config.read_token}
        self._tokens = [(token.encode(), kind) for kind, token in kinds.items() if token]
        self._public = urlsplit(config.address).netloc.lower()
        self._hosts = {urlsplit(config.address).hostname, *map(str.lower, config.allowed_hosts)}
        self._is_ours = lru_cache(maxsize=64)(self._check_host)

    def refusal(self, scope: Scope, ingest: bool) -> Response | None:
        """Why a request may not go on, if so. `ingest` says that it is for an ingest route."""
        method, path, headers = scope["method"], scope["path"], scope["by_name"]
        if self._tokens:
            needs = "ingest" if ingest else "read" if method in ("GET", "HEAD") else "full"
            return None if path in _PUBLIC else self._by_token(needs, _given(scope))
        host = headers.get(b"host", b"")
        if not self._is_ours(host) and path not in _PUBLIC:
            return problem(
                403,
                "With no token, Tocsin answers only to host names that it knows. Add this one with "
                "--allowed-host, or set TOCSIN_TOKEN.",
            )
        origin, site = headers.get(b"origin"), headers.get(b"sec-fetch-site")
        foreign = origin is not None and origin.partition(b"://")[2].lower() not in (
            host.lower(),
            self._public.encode(),
        )
        if foreign or (site in (b"cross-site", b"same-site") and method != "GET"):
            return problem(
                403, "Another site's page may not use this service. Open Tocsin's own page."
            )
        return None

    def _by_token(self, needs: str, given: list[bytes]) -> Response | None:
        kinds = {
            kind
            for token, kind in self._tokens
            for each in given
            if hmac.compare_digest(token, each)
        }
        if not kinds:
            return problem(
                401, "Send a valid token, as the header Authorization: Bearer TOKEN.", _CHALLENGE
            )
        if kinds & {"full", needs}:
            return None
        return problem(403, f"This token is {min(kinds)}-only. Use the token in TOCSIN_TOKEN.")

    def _check_host(self, host: bytes) -> bool:
        """Whether no one outside could own this name: an address, a bare name, or one of ours."""
        try:
            name = urlsplit(f"//{host.decode()}").hostname or ""
        except ValueError:
            return False
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return "." not in name or name.endswith(".localhost") or name in self._hosts
        return True
