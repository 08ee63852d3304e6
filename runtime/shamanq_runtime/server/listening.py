"""Bind the socket and run the server."""

import contextlib
import ipaddress
import socket
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FrameType

import uvicorn

from shamanq_formats import ShamanQError

from ..model import Model
from .app import make_app


class _Server(uvicorn.Server):
    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Clients are told, and the signal is not raised again afterwards."""
        self.force_exit, self.should_exit = self.should_exit, True
        self.config.app.state.worker.stop()  # type: ignore[union-attr]


def listen(
    model: Model,
    file: str,
    say: Callable[[str], None],
    *,
    host: str,
    port: int,
    api_key: str | None,
    max_queue: int,
    parallel: int,
    origins: Sequence[str],
) -> None:
    if api_key == "":
        raise ShamanQError("The API key is empty. Give one, or leave --api-key out.")
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        bound = socket.create_server(address, family=family)
    except OSError as error:
        raise ShamanQError(
            f"Cannot listen on {host} port {port}: {error.strerror}. "
            "Choose another --host or --port."
        ) from error
    host, port = bound.getsockname()[:2]
    if api_key is None and not ipaddress.ip_address(host).is_loopback:
        say("Warning: with no --api-key, anyone who reaches this address can use the model.")
    name = Path(file).name.removesuffix(".sqpk")
    root = f"http://{f'[{host}]' if ':' in host else host}:{port}"
    say(f"Serving {name} at {root}/v1")
    say(f"Chat with it at {root}/")
    app = make_app(
        model, name, api_key, max_queue, parallel, [origin.rstrip("/") for origin in origins]
    )
    config = uvicorn.Config(app, log_level="warning", lifespan="off", timeout_graceful_shutdown=2)
    with bound, contextlib.suppress(KeyboardInterrupt):
        _Server(config).run([bound])
