"""The chat page, and which other pages may use the server."""

import base64
import hashlib
import re
import socket
from collections.abc import Sequence
from importlib.resources import files
from ipaddress import IPv4Address, IPv6Address, ip_address
from urllib.parse import urlsplit

from starlette.requests import Request
from starlette.responses import HTMLResponse

from .requests import ApiError


def chat_page() -> HTMLResponse:
    """Its policy lets it run its own script, reach this server, and nothing else."""
    page = files(__package__).joinpath("chat.html").read_text("utf-8")
    policy = "default-src 'none'; connect-src 'self'; img-src data:; frame-ancestors 'none'"
    for tag, source in re.findall(r"<(script|style)>(.*?)</\1>", page, re.DOTALL):
        digest = base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
        policy += f"; {tag}-src 'sha256-{digest}'"
    return HTMLResponse(page, headers={"content-security-policy": policy})


def check_host(request: Request, allowed: Sequence[str]) -> None:
    """A page can point its own name at loopback, and would then count as of the same origin."""
    name, reached = (
        _host_of(f"//{request.headers.get('host', 'localhost')}"),
        request.scope.get("server"),
    )
    address = _address(reached[0]) if reached else None
    if not (address and address.is_loopback) or _address(name) or f".{name}".endswith(".localhost"):
        return
    if "*" not in allowed and name not in (socket.gethostname().lower(), *map(_host_of, allowed)):
        message = f"This server is not called {name}. Start it with --allow-origin http://{name}."
        raise ApiError(403, message, "host_not_allowed")


def _host_of(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def _address(name: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(name)
    except ValueError:
        return None


def check_origin(request: Request, allowed: Sequence[str]) -> None:
    """CORS only hides the answer from a page; a plain POST from it would still run."""
    origin = request.headers.get("origin")
    if origin is None or origin in allowed or "*" in allowed:
        return
    is_own = origin.partition("://")[2] == request.headers.get("host")
    if not (is_own or request.headers.get("sec-fetch-site") == "same-origin"):
        message = f"Pages from {origin} may not use this server. Start it with --allow-origin."
        raise ApiError(403, message, "origin_not_allowed")
