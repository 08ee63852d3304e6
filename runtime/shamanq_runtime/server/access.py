"""Who may use the server: the key, and the checks that keep other sites' pages out."""

import hmac
import socket
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address, ip_address
from urllib.parse import urlsplit

from starlette.requests import Request

from .errors import ApiError


def check_key(request: Request, key: str | None) -> None:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    offered = token if scheme.lower() == "bearer" else "", request.headers.get("x-api-key", "")
    if key and not any(
        hmac.compare_digest(sent.encode("latin-1"), key.encode()) for sent in offered
    ):
        raise ApiError(401, "The API key is missing or wrong.", "invalid_api_key")


def check_host(request: Request, allowed: Sequence[str]) -> None:
    """Guard against DNS rebinding: a page that points its own name at loopback is same-origin."""
    name = _host_of(f"//{request.headers.get('host', 'localhost')}")
    reached = request.scope.get("server")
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
    """Refuse other sites' pages. CORS only hides the answer, and their POST would still run."""
    origin = request.headers.get("origin")
    if origin is None or origin in allowed or "*" in allowed:
        return
    is_own = origin.partition("://")[2] == request.headers.get("host")
    if not (is_own or request.headers.get("sec-fetch-site") == "same-origin"):
        message = f"Pages from {origin} may not use this server. Start it with --allow-origin."
        raise ApiError(403, message, "origin_not_allowed")
