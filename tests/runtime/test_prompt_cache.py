"""The prompt cache: its size in memory, and its folder, which outlasts the server."""

import errno
import random
import stat
import subprocess
import sys
from contextlib import contextmanager

import pytest

from shamanq_formats import ShamanQError
from shamanq_runtime import load
from shamanq_runtime.generation.cache_folder import CacheFolder
from shamanq_runtime.server.cards import card_of
from shamanq_runtime.server.library import open_library
from tests import tiny
from tests.runtime.apis import Chat
from tests.runtime.serving import served

PLENTY = 1 << 30
LONG = dict(max_position_embeddings=1024)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tiny.packed_file(tmp_path_factory.mktemp("cached") / "m.sqpk", **LONG)


@contextmanager
def started(path, folder=None, *, size=PLENTY, memory=None, backend="cpu", kv_bits=None):
    """Yield a function that continues a prompt, and returns the text and the cached tokens."""
    cache_folder = folder and CacheFolder(folder, size)
    card = card_of(str(path), backend, 1, None, kv_bits, cache_folder)
    library = open_library([card], None, backend, memory)
    try:
        with served(library) as port:
            yield lambda prompt: complete(port, prompt)
    finally:
        library.close()


def complete(port, prompt):
    create = Chat(port).client.completions.create
    reply = create(model="m", prompt=prompt, max_tokens=8, temperature=0, logit_bias={256: -100})
    return reply.choices[0].text, reply.usage.prompt_tokens_details.cached_tokens


def files_in(folder):
    return sorted(file for file in folder.rglob("*") if file.is_file())


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_histories_that_exceed_one_context_all_stay_as_far_as_the_memory_allows(path, backend):
    parent, subagent = tiny.some_ids(800), tiny.some_ids(1000)
    for memory, cached in (None, 799), (1000, 0):
        with started(path, memory=memory, backend=backend) as ask:
            ask(parent)
            ask(subagent)
            assert ask(parent)[1] == cached


def test_shared_pages_count_once_and_the_limit_holds(path):
    model = load(path, backend="cpu")
    scheduler = model._generator.scheduler
    common = tiny.some_ids(896)

    def cached(ending):
        reply = model.generate(common + [ending] * 20, max_tokens=1)
        scheduler.retire_finished()
        return reply.cached_tokens

    cached(0)
    prefixes = scheduler._batcher.prefixes
    scheduler.limit_cache_memory(limit := 2 * prefixes._bytes)
    assert [cached(ending) for ending in (1, 2, 0)] == [896, 896, 915]
    for ending in range(3, 30):
        cached(ending)
    held = {key: size for text in prefixes._kept for key, size in text.cache.buffers().items()}
    assert limit / 2 < sum(held.values()) <= limit


@pytest.mark.parametrize("family", ["qwen3", "gemma3_text", "qwen3_5_text"])
def test_a_history_outlasts_a_restart_with_the_same_reply(tmp_path, family):
    path = tiny.packed_file(tmp_path / "m.sqpk", family, **LONG)
    first = tiny.some_ids(700)
    second = first + tiny.some_ids(30)
    with started(path) as ask:
        wanted, _ = ask(second)
    with started(path, tmp_path / "cache", memory=0) as ask:
        ask(first)
    with started(path, tmp_path / "cache") as ask:
        text, cached = ask(second)
    assert text == wanted and cached >= 640


def test_the_command_writes_its_cache_before_it_ends(path, tmp_path):
    command = [sys.executable, "-c", "from shamanq_runtime.cli import main; main()", "serve"]
    command += [path.parent, "--port=0", "--backend=cpu", "--cache-dir", tmp_path]
    found = []
    for _ in range(2):
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
            try:
                port = server.stderr.readline().rpartition(":")[2].partition("/")[0]
                found.append(complete(port, tiny.some_ids(300)))
            finally:
                server.terminate()
                server.communicate()
    assert [cached for _, cached in found] == [0, 299] and found[0][0] == found[1][0]


def test_another_file_of_the_same_name_and_another_cache_width_miss(path, tmp_path):
    def edit(_manifest, tensors, _assets):
        tensors["model.layers.0.input_layernorm.weight"][0] += 1

    other = tiny.packed_file(tmp_path / path.name, edit=edit, **LONG)
    found = []
    for file, kv_bits in (path, 8), (other, 8), (path, 16), (path, 8):
        with started(file, tmp_path / "cache", kv_bits=kv_bits) as ask:
            found.append(ask(tiny.some_ids(300))[1])
    assert found == [0, 0, 0, 299]


def flip_a_bit(file, _other):
    data = bytearray(file.read_bytes())
    data[random.Random(0).randrange(100, len(data) - 400)] ^= 4
    file.write_bytes(data)


@pytest.mark.parametrize("suffix", [".page", ".text"])
@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        lambda file, _: file.write_bytes(file.read_bytes()[:-99]),
        lambda file, _: file.unlink(),
        lambda file, other: file.write_bytes(other.read_bytes()),
    ],
    ids=["bit", "cut", "gone", "swapped"],
)
def test_a_damaged_file_is_only_a_miss_and_is_written_again(path, tmp_path, suffix, damage):
    prompt = tiny.some_ids(300)
    with started(path, tmp_path) as ask:
        wanted, _ = ask(prompt)
    pages = sorted(tmp_path.rglob("*.page"))
    damage(min(tmp_path.rglob(f"*{suffix}")), pages[-1])
    for cached in 0, 299:
        with started(path, tmp_path) as ask:
            assert ask(prompt) == (wanted, cached)


def test_the_folder_is_bounded_and_only_our_files_are_deleted(path, tmp_path):
    with started(path, tmp_path) as ask:
        ask(tiny.some_ids(400))
    size = 5 * sum(file.stat().st_size for file in files_in(tmp_path)) // 2
    foreign = [tmp_path / "notes.txt", files_in(tmp_path)[0].with_name("notes.page")]
    for file in foreign:
        file.touch()
    with started(path, tmp_path, size=size) as ask:
        for length in range(401, 406):
            ask(tiny.some_ids(length))
    assert sum(file.stat().st_size for file in files_in(tmp_path)) <= size
    assert all(file.exists() for file in foreign)
    with started(path, tmp_path, size=size) as ask:
        assert [ask(tiny.some_ids(length))[1] for length in (405, 400)] == [404, 0]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such modes")
def test_only_the_owner_can_read_the_conversations(path, tmp_path):
    tmp_path.chmod(0o755)
    with started(path, tmp_path) as ask:
        ask(tiny.some_ids(100))
    (own,) = tmp_path.iterdir()
    modes = {stat.S_IMODE(file.stat().st_mode) for file in [own, *files_in(own)]}
    assert modes == {0o700, 0o600}
    (tmp_path / "shared").mkdir()
    (tmp_path / "shared" / own.name).symlink_to(own)
    with pytest.raises(ShamanQError, match="not be private"):
        CacheFolder(tmp_path / "shared", PLENTY)


def test_a_full_disk_costs_only_the_cache(path, tmp_path, monkeypatch, caplog):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("zipfile.ZipFile.writestr", fail)
    with started(path, tmp_path) as ask:
        assert [ask(tiny.some_ids(100))[1] for _ in range(2)] == [0, 99]
    assert caplog.text.count("No space left") == 1 and not files_in(tmp_path)
