"""Loading from a mock of the Hub on loopback, through the real client and its cache."""

import hashlib
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from shamanq_runtime import load

COMMIT = "c" * 40


@pytest.fixture
def hub(chat_file, tmp_path):
    data, downloads = chat_file.read_bytes(), []
    repositories = {"org/one": ["README.md", "m.sqpk"], "org/two": ["a.sqpk", "sub/b.sqpk"]}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            parts = self.path.partition("?")[0].removeprefix("/api/models").split("/")
            names = repositories.get("/".join(parts[1:3]))
            if names and parts[3:4] == ["tree"]:
                listing = [{"type": "file", "path": name, "size": 1, "oid": "0"} for name in names]
                return self.answer(200, json.dumps(listing).encode())
            if names and "/".join(parts[5:]) in names:
                downloads.extend([self.path] * (self.command == "GET"))
                return self.answer(200, data)
            return self.answer(404, b"")

        def do_HEAD(self):
            self.do_GET()

        def answer(self, status, body):
            self.send_response(status)
            headers = {
                "content-length": len(body),
                "x-repo-commit": COMMIT,
                "etag": hashlib.sha256(body).hexdigest(),
            }
            for name, value in (
                headers | ({"x-error-code": "RepoNotFound"} if status == 404 else {})
            ).items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body if self.command == "GET" else b"")

        def log_message(self, *_):
            pass

    def generate(name, **variables):
        command = [
            sys.executable,
            "-c",
            "from shamanq_runtime.cli import main; main()",
            "generate",
            name,
        ]
        command += [
            "--prompt",
            "a",
            "--max-tokens",
            "4",
            "--seed",
            "0",
            "--backend",
            "cpu",
            "--json",
        ]
        environment = {
            k: v
            for k, v in os.environ.items()
            if not k.startswith("HF_") and "proxy" not in k.lower()
        }
        environment |= {
            "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "HF_HOME": str(tmp_path / "cache"),
        }
        return subprocess.run(
            command, env=environment | variables, cwd=tmp_path, capture_output=True, text=True
        )

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield generate, downloads
        server.shutdown()


def test_a_repository_is_downloaded_once_and_then_runs_offline(hub, chat_file):
    generate, downloads = hub
    wanted = load(chat_file, backend="cpu").generate("a", max_tokens=4, seed=0).token_ids
    for done in (
        generate("org/one"),
        generate("org/one/m.sqpk"),
        generate("org/one", HF_HUB_OFFLINE="1"),
    ):
        assert done.returncode == 0, done.stderr
        assert json.loads(done.stdout)["token_ids"] == wanted
    assert len(downloads) == 1


def test_several_files_or_none(hub):
    generate, _ = hub
    assert "a.sqpk, sub/b.sqpk" in generate("org/two").stderr
    assert generate("org/two/sub/b.sqpk").returncode == 0
    missing = generate("org/none")
    assert (
        missing.returncode == 1
        and "Check the name" in missing.stderr
        and "Traceback" not in missing.stderr
    )
