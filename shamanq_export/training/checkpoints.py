"""Distributed checkpoints: any number of processes can load what another number saved."""

import shutil
import time
import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line

from ..processes import ProcessGroup
from ..progress import Progress
from ..runs.tensor_files import is_readable, load_json, save_json
from .history import History

_INDEX = "index.json"  # written last, so a checkpoint without it was never finished
_SECONDS_BETWEEN = 120.0  # at the least
_SHARE_OF_THE_TIME = 0.03  # that saving may take
_LOST = "so the steps that it held are taken again."


class Checkpoints:
    def __init__(self, folder: Path, group: ProcessGroup, progress: Progress) -> None:
        self._folder, self._group, self._progress = folder, group, progress
        self._due_at = time.monotonic() + _SECONDS_BETWEEN

    def is_due(self) -> bool:
        return self._group.on_rank_zero(lambda: time.monotonic() >= self._due_at)

    def save(self, tensors: Mapping[str, Tensor], history: History) -> None:
        started, path = time.monotonic(), self._folder / f"checkpoint-{history.windows}"
        self._group.on_rank_zero(lambda: shutil.rmtree(path, ignore_errors=True))
        self._call("save", tensors, path)
        names = self._group.on_rank_zero(lambda: sorted(file.name for file in path.iterdir()))
        index = {
            "history": asdict(history),
            "tensors": [*tensors],
            "files": self._sums(path, names),
        }
        self._group.on_rank_zero(lambda: save_json(path / _INDEX, index))
        self.discard(but=path)
        now = time.monotonic()
        self._due_at = now + max(_SECONDS_BETWEEN, (now - started) / _SHARE_OF_THE_TIME)

    def restore(self, tensors: Mapping[str, Tensor]) -> History | None:
        """Load the latest sound checkpoint into `tensors`, if there is one."""
        for path in self._group.on_rank_zero(self._newest_first):
            index = load_json(path / _INDEX)
            if index is None:
                self._progress.warn(f"{path / _INDEX} is missing or damaged, {_LOST}")
                continue
            found = self._sums(path, list(index["files"]))
            if damaged := [name for name, crc in index["files"].items() if found[name] != crc]:
                self._progress.warn(f"{path / damaged[0]} is missing or damaged, {_LOST}")
                continue
            stored = set(index["tensors"])
            self._call("load", {k: tensor for k, tensor in tensors.items() if k in stored}, path)
            history = History(**index["history"])
            if not stored >= tensors.keys():
                history.steps = 0  # signs that rested until now have no moments yet
            return history
        return None

    def discard(self, but: Path | None = None) -> None:
        def remove() -> None:
            for path in set(self._newest_first()) - {but}:
                shutil.rmtree(path)

        self._group.on_rank_zero(remove)

    def _newest_first(self) -> list[Path]:
        paths = self._folder.glob("checkpoint-[0-9]*")
        return sorted(paths, key=lambda path: -int(path.name.rpartition("-")[2]))

    def _sums(self, path: Path, names: list[str]) -> dict[str, int | None]:
        own = {name: _crc32(path / name) for name in self._group.share(names)}
        return {name: crc for part in self._group.gather(own) for name, crc in part.items()}

    def _call(self, action: str, tensors: Mapping[str, Tensor], path: Path) -> None:
        from torch.distributed import checkpoint
        from torch.distributed.checkpoint.filesystem import FileSystemWriter

        function: Callable[..., Any] = getattr(checkpoint, action)
        options: dict[str, Any] = {"checkpoint_id": path, "no_dist": self._group.size == 1}
        if action == "save" and not torch.cuda.is_available():
            # Copying ahead needs streams, which torch expects of any device but the CPU.
            options["storage_writer"] = FileSystemWriter(path, per_thread_copy_ahead=0)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that there is only one process
                function(dict(tensors), **options)
        except checkpoint.CheckpointException as error:  # type: ignore[attr-defined]
            cause = next(iter(error.failures.values()))[0]
            if not isinstance(cause, Exception):
                raise cause from None
            raise ShamanQError(
                f"Cannot {action} {path}: {first_line(cause)}. "
                "Check the disk's free space, and run the same command again."
            ) from cause


def _crc32(path: Path) -> int | None:
    if not is_readable(path):
        return None
    crc = 0
    with path.open("rb") as file:
        while data := file.read(1 << 24):
            crc = zlib.crc32(data, crc)
    return crc
