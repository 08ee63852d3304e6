"""Checkpoints of the training. Any number of processes can load what another number saved."""

import re
import time
import warnings
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line

from ..processes import ProcessGroup
from ..progress import Progress
from ..run.folder import TRAINING, RunFolder
from ..run.history import History
from ..run.tensor_files import is_readable, load_json, save_json

_INDEX = "index.json"  # written last, so a checkpoint without it was never finished
_NAME = re.compile(r"checkpoint-\d+")
_LEAST_SECONDS_BETWEEN = 120.0
_SHARE_OF_THE_TIME = 0.03  # that saving may take


class Checkpoints:
    def __init__(self, folder: RunFolder, group: ProcessGroup, progress: Progress) -> None:
        self._folder = folder
        self._group = group
        self._progress = progress
        self._due_at = time.monotonic() + _LEAST_SECONDS_BETWEEN

    def is_due(self) -> bool:
        return self._group.on_rank_zero(lambda: time.monotonic() >= self._due_at)

    def save(self, state: Mapping[str, Tensor], history: History) -> None:
        """Write a new checkpoint, and then delete the earlier ones."""
        started = time.monotonic()
        self._folder.check_inputs()
        path = self._folder.path / TRAINING / f"checkpoint-{history.sequences}"
        self._group.on_rank_zero(lambda: self._discard(path))
        self._call_torch("save", state, path)
        names = self._group.on_rank_zero(lambda: sorted(file.name for file in path.iterdir()))
        index = {
            "history": history.to_json(),
            "tensors": list(state),
            "files": self._checksums(path, names),
        }
        self._group.on_rank_zero(lambda: save_json(path / _INDEX, index))
        self._group.on_rank_zero(lambda: self._discard_all_but(path))
        now = time.monotonic()
        self._due_at = now + max(_LEAST_SECONDS_BETWEEN, (now - started) / _SHARE_OF_THE_TIME)

    def restore(self, state: Mapping[str, Tensor]) -> History | None:
        """Load the latest sound checkpoint into the tensors of `state`, if there is one."""
        for path in self._group.on_rank_zero(self._newest_first):
            index = load_json(path / _INDEX)
            damaged = self._damaged_files(path, index["files"]) if index else [_INDEX]
            if index is None or damaged:
                self._progress.warn(
                    f"{path / damaged[0]} is missing or damaged, so the steps that it held are "
                    "taken again."
                )
                continue
            stored = set(index["tensors"])
            self._call_torch("load", {name: state[name] for name in state if name in stored}, path)
            history = History.from_json(index["history"])
            if not stored >= state.keys():
                history.steps = 0  # latents that were frozen until now have no moments yet
            return history
        return None

    def _discard_all_but(self, kept: Path) -> None:
        for path in self._newest_first():
            if path != kept:
                self._discard(path)

    def _discard(self, path: Path) -> None:
        self._folder.discard(f"{TRAINING}/{path.name}")

    def _newest_first(self) -> list[Path]:
        entries = (self._folder.path / TRAINING).glob("*")
        paths = [path for path in entries if _NAME.fullmatch(path.name)]
        return sorted(paths, key=lambda path: int(path.name.rpartition("-")[2]), reverse=True)

    def _damaged_files(self, path: Path, expected: Mapping[str, int]) -> list[str]:
        actual = self._checksums(path, list(expected))
        return [name for name, checksum in expected.items() if actual[name] != checksum]

    def _checksums(self, path: Path, names: list[str]) -> dict[str, int | None]:
        """Each process reads some of the files."""
        local = {name: _crc32(path / name) for name in self._group.share(names)}
        return {name: crc for part in self._group.gather(local) for name, crc in part.items()}

    def _call_torch(
        self, action: Literal["save", "load"], state: Mapping[str, Tensor], path: Path
    ) -> None:
        from torch.distributed import checkpoint
        from torch.distributed.checkpoint.filesystem import FileSystemWriter

        function: Callable[..., Any] = getattr(checkpoint, action)
        options: dict[str, Any] = {"checkpoint_id": path, "no_dist": self._group.size == 1}
        if action == "save" and not torch.cuda.is_available():
            # Copying ahead needs streams, which torch expects of any device but the CPU.
            options["storage_writer"] = FileSystemWriter(path, per_thread_copy_ahead=0)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # torch warns that there is only one process
                function(dict(state), **options)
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
