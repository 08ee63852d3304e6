"""The chat page, and which other pages may use the server."""

import base64
import hashlib
import re
from collections.abc import Sequence
from importlib.resources import files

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


def check_origin(request: Request, allowed: Sequence[str]) -> None:
    """CORS only hides the answer from a page; a plain POST from it would still run."""
    origin = request.headers.get("origin")
    if origin is None or origin in allowed or "*" in allowed:
        return
    is_own = origin.partition("://")[2] == request.headers.get("host")
    if not (is_own or request.headers.get("sec-fetch-site") == "same-origin"):
        message = f"Pages from {origin} may not use this server. Start it with --allow-origin."
        raise ApiError(403, message, "origin_not_allowed")
