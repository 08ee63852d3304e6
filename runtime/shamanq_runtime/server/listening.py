"""Bind the socket and run the server."""

import contextlib
import ipaddress
import socket
from collections.abc import Callable
from pathlib import Path

import uvicorn

from shamanq_formats import ShamanQError

from ..model import Model
from .app import make_app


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
    say(f"Serving {name} at http://{f'[{host}]' if ':' in host else host}:{port}/v1")
    app = make_app(model, name, api_key, max_queue, parallel)
    config = uvicorn.Config(app, log_level="warning", lifespan="off", timeout_graceful_shutdown=2)
    with bound, contextlib.suppress(KeyboardInterrupt):
        uvicorn.Server(config).run([bound])
