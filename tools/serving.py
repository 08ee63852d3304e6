"""Start a server on loopback, and talk to it."""

import json
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import openai

ROUTES = "/v1/chat/completions", "/v1/responses", "/v1/messages", "/api/chat"


@contextmanager
def running_server(file: Path, *flags: str) -> Iterator[tuple[int, int]]:
    """Yield its process id and its port."""
    command = [str(Path(sys.executable).with_name("shamanq-run")), "serve", str(file), "--port=0"]
    with subprocess.Popen([*command, *flags], stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stderr
            if not (line := server.stderr.readline().strip()).endswith("/v1"):
                raise RuntimeError(line)
            yield server.pid, int(line.removesuffix("/v1").rpartition(":")[2])
        finally:
            server.terminate()
            server.communicate()


def client_at(port: int) -> openai.OpenAI:
    direct = openai.DefaultHttpxClient(trust_env=False)
    url = f"http://127.0.0.1:{port}/v1"
    return openai.OpenAI(base_url=url, api_key="none", max_retries=0, http_client=direct)


def opened_stream(port: int, route: str, text: str, tokens: int) -> socket.socket:
    """Ask for a greedy, streamed reply that is read only when the caller likes."""
    messages = [{"role": "user", "content": text}]
    bodies: dict[str, dict[str, object]] = {
        "/v1/responses": {"input": messages, "max_output_tokens": tokens, "temperature": 0},
        "/api/chat": {"messages": messages, "options": {"num_predict": tokens, "temperature": 0}},
    }
    body = bodies.get(route, {"messages": messages, "max_tokens": tokens, "temperature": 0})
    data = json.dumps(body | {"stream": True}).encode()
    head = f"POST {route} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n"
    client = socket.socket()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 14)
    client.connect(("127.0.0.1", port))
    client.sendall(f"{head}content-length: {len(data)}\r\n\r\n".encode() + data)
    return client
