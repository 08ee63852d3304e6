"""Feed the reader and the native engine damaged and hostile variants of FILES.

Most variants get good checksums, so that they reach the checks behind them. Anything but a named
error or a clean run stops the tool, with the seed that repeats it.
"""

import hashlib
import itertools
import json
import random
import tempfile
import time
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.engines.selection import trained_context
from shamanq_runtime.model import Model

Json = dict[str, Any]

_VALUES: list[object] = [None, True, False, "", "x", "\ud800", [], [1], [[]], {}, {"a": 1}]
_VALUES += [-1, 0, 1, 2, 3, 31, 33, 4096, 2**31, 2**63, 10**400]
_VALUES += [0.5, 1e308, float("nan"), float("inf")]


def split_file(data: bytes) -> tuple[Json, Json, bytes]:
    """The header, the manifest and the tensors' bytes."""
    end = 8 + int.from_bytes(data[:8], "little")
    header = json.loads(data[8:end])
    return header, json.loads(header["__metadata__"]["manifest"]), data[end:]


def resigned(header: Json, manifest: Json, body: bytes) -> bytes:
    text = json.dumps(manifest)
    if isinstance(metadata := header.get("__metadata__"), dict):
        metadata |= {"manifest": text, "manifest_sha256": hashlib.sha256(text.encode()).hexdigest()}
    encoded = json.dumps(header).encode()
    encoded += b" " * (-len(encoded) % 8)
    return len(encoded).to_bytes(8, "little") + encoded + body


def _change_somewhere(value: Any, choose: random.Random) -> None:
    key = choose.choice(list(value) if isinstance(value, dict) else range(len(value)))
    old = value[key]
    if isinstance(old, dict | list) and old and choose.random() < 0.85:
        _change_somewhere(old, choose)
    elif choose.random() < 0.15:
        del value[key]
    elif type(old) is int and old < 2**64 and choose.random() < 0.5:
        value[key] = choose.choice([old - 1, old + 1, old * 2, old // 2, old + 32, float(old)])
    else:
        value[key] = json.loads(json.dumps(choose.choice(_VALUES)))


def variant(data: bytes, choose: random.Random) -> bytes:
    header, manifest, body = split_file(data)
    match choose.choice(["bytes", "header", "manifest", "config", "config", "tensor"]):
        case "bytes":
            at = choose.randrange(len(data))
            return (
                data[:at] + choose.randbytes(choose.randrange(4)) + data[at + choose.randrange(4) :]
            )
        case "tensor":
            name = choose.choice(list(manifest["tensors"]))
            begin, end = header[name]["data_offsets"]
            body = body[:begin] + choose.randbytes(end - begin) + body[end:]
            manifest["tensors"][name]["crc32"] = zlib.crc32(body[begin:end])
        case part:
            parts = {"header": header, "manifest": manifest, "config": manifest["config"]}
            for _ in range(choose.randint(1, 2)):
                _change_somewhere(parts[part], choose)
    return resigned(header, manifest, body)


def fuzz(samples: Sequence[bytes], seeds: Iterable[int]) -> Counter[str]:
    outcomes: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"):
        for seed in seeds:
            choose, path = random.Random(seed), Path(folder, f"{seed}.sqpk")
            path.write_bytes(variant(choose.choice(samples), choose))
            try:
                file = read(path)
                model = Model(file, NativeEngine(file, 1, min(64, trained_context(file))))
                model.chat([{"role": "user", "content": "Hi"}], max_tokens=2)
                outcomes["ran"] += 1
            except ShamanQError as error:
                outcomes[type(error).__name__] += 1
            except Exception as error:
                raise AssertionError(f"seed {seed} gave an unnamed error") from error
            path.unlink()
    return outcomes


@click.command(help=__doc__)
@click.argument("files", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--seconds", default=600, show_default=True)
@click.option("--first-seed", default=0)
def main(files: tuple[Path, ...], seconds: int, first_seed: int) -> None:
    deadline = time.monotonic() + seconds
    seeds = itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count(first_seed))
    outcomes = fuzz([file.read_bytes() for file in files], seeds)
    click.echo(f"{outcomes.total():,} variants: {dict(outcomes.most_common())}")


if __name__ == "__main__":
    main()
