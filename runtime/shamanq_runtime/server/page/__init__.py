"""The chat page: plain files, with no build step."""

from functools import partial
from importlib.resources import files

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_FILES = "chat.css", "chat.js", "api.js", "history.js", "markdown.js"
_HEADERS = {
    # With trusted types and no policy for them, the browser refuses to make markup of any text.
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'",
    "x-content-type-options": "nosniff",
    "x-dns-prefetch-control": "off",
    "referrer-policy": "no-referrer",
    "cache-control": "no-cache",
}


async def _file(name: str, _request: Request) -> Response:
    content = files(__package__).joinpath(name).read_bytes()
    return Response(content, headers=_HEADERS, media_type=_TYPES[name.rpartition(".")[2]])


ROUTES = [
    Route("/", partial(_file, "index.html")),
    *(Route(f"/page/{name}", partial(_file, name)) for name in _FILES),
]
