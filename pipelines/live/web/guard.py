"""Who may call the web interface, and with how much."""

import hmac
import ipaddress
import time
from collections import deque
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

MAX_BODY_BYTES = 2_000_000
MIN_TOKEN_CHARACTERS = 16
# By path. So many may also come at once.
MAX_POSTS_A_SECOND = {"/telemetry": 20, "/breakers": 20}

# These hold nothing about the grid.
_OPEN_PATHS = ("/", "/ready", "/docs", "/openapi.json")
_OPEN_FOLDERS = ("/static-offline-docs/", "/page/")


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


class Guard:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app = app
        self._token = token
        self._posted_s = {path: deque[float](maxlen=most) for path, most in MAX_POSTS_A_SECOND.items()}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (JSONResponse({"detail": refusal[1]}, refusal[0]) if refusal else self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> tuple[int, str] | None:
        headers, path = Headers(scope=scope), scope["path"]
        host = headers.get("host", "")
        if self._token:
            is_open = path in _OPEN_PATHS or path.startswith(_OPEN_FOLDERS)
            offered = headers.get("authorization", "").encode("latin-1")
            if not (is_open or offered):
                return 401, "The token is missing. Send the header `Authorization: Bearer <DENSE_TOKEN>`."
            if not (is_open or hmac.compare_digest(offered, f"Bearer {self._token}".encode())):
                return 401, "The token is wrong. Send `Authorization: Bearer <DENSE_TOKEN>`, with the server's own."
        elif not is_loopback(_hostname(host)):
            # A web page whose own name has been pointed at 127.0.0.1 would otherwise count as this site.
            return 403, "Without a token, address this server as localhost or 127.0.0.1."
        if scope["method"] in ("GET", "HEAD"):
            return None
        if "origin" in headers and headers["origin"].partition("://")[2] != host:
            return 403, "Another web page may not post here."
        if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            return 415, "Send JSON, with the header `Content-Type: application/json`."
        if "transfer-encoding" in headers or not headers.get("content-length", "").isdecimal():
            return 411, "Send the header Content-Length."
        if int(headers["content-length"]) > MAX_BODY_BYTES:
            return 413, f"A body is limited to {MAX_BODY_BYTES:,} bytes. Post less at a time."
        return self._too_many(path)

    def _too_many(self, path: str) -> tuple[int, str] | None:
        if (latest_s := self._posted_s.get(path)) is None:
            return None
        if len(latest_s) == latest_s.maxlen and time.monotonic() - latest_s[0] < 1:
            return 429, f"{path} takes {latest_s.maxlen} posts a second. Put more into each, or wait a second."
        latest_s.append(time.monotonic())
        return None


def _hostname(host: str) -> str | None:
    try:
        return urlsplit(f"//{host}").hostname
    except ValueError:
        return None
