"""Bind the socket and run the server."""

import contextlib
import ipaddress
import socket
from collections.abc import Callable
from types import FrameType

import uvicorn
from starlette.applications import Starlette

from shamanq_formats import ShamanQError

from .app import Settings, make_app
from .connections import WatchedConnection
from .library import Library
from .monitoring import background_log


class Server(uvicorn.Server):
    def __init__(self, app: Starlette) -> None:
        self._worker = app.state.worker
        config = uvicorn.Config(
            app,
            http=WatchedConnection,
            ws="none",
            log_level="warning",
            lifespan="off",
            timeout_graceful_shutdown=2,
        )
        super().__init__(config)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Tell the clients, and stop. Unlike uvicorn, do not raise the signal again afterwards."""
        self.force_exit, self.should_exit = self.should_exit, True
        self._worker.stop()


def listen(
    library: Library, settings: Settings, host: str, port: int, say: Callable[[str], None]
) -> None:
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        bound = socket.create_server(address, family=family)
    except OSError as error:
        raise ShamanQError(
            f"Cannot listen on {host} port {port}: {error.strerror}. "
            "Choose another --host or --port."
        ) from error
    host, port = bound.getsockname()[:2]
    if settings.api_key is None and not ipaddress.ip_address(host).is_loopback:
        say("Warning: with no --api-key, anyone who reaches this address can use the model.")
    root = f"http://{f'[{host}]' if ':' in host else host}:{port}"
    say(f"Serving {', '.join(library.entries)} at {root}/v1")
    say(f"For a browser, and for Anthropic's and Ollama's clients: {root}/")
    with bound, background_log() as log, contextlib.suppress(KeyboardInterrupt):
        try:
            Server(make_app(library, settings, log)).run([bound])
        finally:
            library.close()
