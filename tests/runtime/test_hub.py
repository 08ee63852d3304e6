"""Loading from a mock of the Hub on loopback, through the real client and its cache."""

import hashlib
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest

from shamanq_runtime import load

COMMIT = "c" * 40


@pytest.fixture
def hub(chat_file, tmp_path):
    data, downloads = chat_file.read_bytes(), []
    faults = {}
    repositories = {"org/one": ["README.md", "m.sqpk"], "org/two": ["a.sqpk", "sub/b.sqpk"]}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            parts = self.path.partition("?")[0].removeprefix("/api/models").split("/")
            names = repositories.get("/".join(parts[1:3]))
            if names and parts[3:4] == ["tree"]:
                listing = [{"type": "file", "path": name, "size": 1, "oid": "0"} for name in names]
                return self.answer(200, json.dumps(listing).encode())
            if names and "/".join(parts[5:]) in names:
                return self.answer(200, data) if self.command == "HEAD" else self.send_file()
            return self.answer(404, b"")

        def send_file(self):
            start = int(self.headers.get("range", "bytes=0-")[len("bytes=") : -1])
            downloads.append(start)
            if "cut" not in faults:
                body = faults.get("content", data)
                return self.answer(206 if start else 200, body[start:])
            if start:  # the network stays down
                return self.answer(403, b"")
            self.send_response(200)
            self.send_header("content-length", str(len(data)))
            self.end_headers()
            self.wfile.write(data[: faults["cut"]])
            return None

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
        options = "--prompt=a", "--max-tokens=4", "--seed=0", "--backend=cpu", "--json"
        return run("generate", name, *options, **variables)

    def run(*arguments, **variables):
        # The library passes on a download only in whole chunks, which are larger than this file.
        program = "import huggingface_hub.constants as c; c.DOWNLOAD_CHUNK_SIZE = 1000\n"
        program += "from shamanq_runtime.cli import main; main()"
        command = [sys.executable, "-c", program, *arguments]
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
        yield SimpleNamespace(run=run, generate=generate, downloads=downloads, faults=faults)
        server.shutdown()


def test_a_repository_is_downloaded_once_and_then_runs_offline(hub, chat_file):
    generate, downloads = hub.generate, hub.downloads
    wanted = load(chat_file, backend="cpu").generate("a", max_tokens=4, seed=0).token_ids
    for done in (
        generate("org/one"),
        generate("org/one/m.sqpk"),
        generate("org/one", HF_HUB_OFFLINE="1"),
    ):
        assert done.returncode == 0, done.stderr
        assert json.loads(done.stdout)["token_ids"] == wanted
    assert len(downloads) == 1


def test_a_pull_that_breaks_off_goes_on_and_is_then_listed(hub, chat_file):
    hub.faults["cut"] = 20_000
    assert "broke off" in hub.run("pull", "org/one").stderr
    assert hub.run("list").stdout == ""
    hub.faults.clear()
    pulled = hub.run("pull", "org/one")
    assert Path(pulled.stdout.strip()).read_bytes() == chat_file.read_bytes()
    assert hub.downloads[-1] == 20_000
    (listed,) = json.loads(hub.run("list", "--json", HF_HUB_OFFLINE="1").stdout)["models"]
    assert (listed["name"], listed["bytes"]) == ("org/one/m.sqpk", chat_file.stat().st_size)
    assert hub.run("list").stdout.startswith("org/one/m.sqpk ")


def test_a_damaged_download_is_not_kept(hub, chat_file):
    hub.faults["content"] = chat_file.read_bytes()[::-1]
    assert "came damaged" in hub.run("pull", "org/one").stderr
    hub.faults.clear()
    assert hub.run("pull", "org/one").returncode == 0


def test_several_files_or_none(hub):
    generate = hub.generate
    assert "a.sqpk, sub/b.sqpk" in generate("org/two").stderr
    assert generate("org/two/sub/b.sqpk").returncode == 0
    missing = generate("org/none")
    assert (
        missing.returncode == 1
        and "Check the name" in missing.stderr
        and "Traceback" not in missing.stderr
    )
