"""The run folder: what a run was asked to do, each finished piece, and the result."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import PARTIAL_SUFFIX, written_aside

RUN_FORMAT = "shamanq-run"
RUN_VERSION = 1
TABLE_STATISTICS = "table-statistics"
WINDOWS = "windows"
FIRST_CURVATURE = "curvature-0"

Tensors = dict[str, Tensor]

_LOCK = ".lock"


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.result = path / "model-16.sqpk"
        self._record = path / "run.json"
        self._licence = path / "licence.json"
        self._statistics = path / "statistics"

    def is_begun(self) -> bool:
        return self._record.exists()

    @contextmanager
    def claimed(self, request: Mapping[str, Any]) -> Iterator[None]:
        """Hold the folder for one process, which must ask for what the folder was begun with."""
        if self.path.exists() and not self._record.exists() and not self._is_empty():
            raise ShamanQError(f"{self.path} exists and is not a run folder. Choose another -o.")
        lock = FileLock(self.path / _LOCK, timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise ShamanQError(
                f"Another process is working in {self.path}. Wait for it, or choose another -o."
            ) from None
        except OSError as error:
            raise ShamanQError(f"Cannot use {self.path}: {error.strerror}.") from error
        try:
            self._begin(request)
            yield
        finally:
            lock.release()

    def request(self) -> dict[str, Any]:
        try:
            record = json.loads(self._record.read_text("utf-8"))
            name, version, request = record["format"], int(record["version"]), record["request"]
        except (OSError, ValueError, KeyError, TypeError):
            name = None
        if name != RUN_FORMAT:
            raise ShamanQError(
                f"{self.path} is not a run folder: its run.json is missing or damaged. "
                "Give the folder that `shamanq-export quantize -o` wrote."
            )
        if version > RUN_VERSION:
            raise ShamanQError(
                f"{self.path} is a run folder of version {version}; this release reads "
                f"{RUN_VERSION}. Upgrade shamanq to open it."
            )
        return dict(request)

    def save_licence(self, licence: Mapping[str, str]) -> None:
        with written_aside(self._licence) as aside:
            aside.write_text(json.dumps(licence), "utf-8")

    def licence(self) -> dict[str, str]:
        try:
            return dict(json.loads(self._licence.read_text("utf-8")))
        except (OSError, ValueError, TypeError):
            return {}

    def owns(self, path: Path) -> bool:
        kept = (self.result, self._record, self._licence, self._file(TABLE_STATISTICS))
        return path.resolve() in [file.resolve() for file in kept] or any(
            path.resolve().is_relative_to(folder.resolve())
            for folder in (self._statistics, self.path / "work")
        )

    def has(self, piece: str) -> bool:
        return self._file(piece).exists()

    def load(self, piece: str) -> Tensors:
        try:
            return load_file(self._file(piece))
        except (OSError, SafetensorError) as error:
            raise ShamanQError(
                f"{self._file(piece)} is missing or damaged. Delete it and run `quantize` again."
            ) from error

    def save(self, piece: str, tensors: Mapping[str, Tensor]) -> None:
        with written_aside(self._file(piece)) as aside:
            try:
                save_file({k: v.detach().cpu().contiguous() for k, v in tensors.items()}, aside)
            except SafetensorError as error:
                raise OSError(str(error)) from error

    def offers_statistics(self, request: Mapping[str, Any]) -> None:
        """Refuse, unless this folder's statistics were gathered as `request` would gather them."""
        if changes := self._changes(request):
            raise ShamanQError(
                f"The statistics in {self.path} do not fit this run: {changes}. "
                "Repeat those settings, or leave out --reuse-statistics."
            )
        if not self.has(WINDOWS):
            raise ShamanQError(f"{self.path} has no statistics left. Leave out --reuse-statistics.")

    def adopt_statistics(self, earlier: "RunFolder") -> None:
        for source in sorted(earlier._statistics.rglob("*.safetensors"), reverse=True):
            target = self._statistics / source.relative_to(earlier._statistics)
            if not target.exists():
                with written_aside(target) as aside:
                    try:
                        os.link(source, aside)  # pieces are never changed in place
                    except OSError:
                        shutil.copyfile(source, aside)

    def discard_work(self) -> None:
        """Once the result stands, the checkpoints serve nothing."""
        shutil.rmtree(self.path / "work", ignore_errors=True)

    def _file(self, piece: str) -> Path:
        homes = {
            TABLE_STATISTICS: self.path,
            WINDOWS: self._statistics,
            FIRST_CURVATURE: self._statistics,
        }
        return homes.get(piece.partition("/")[0], self.path / "work") / f"{piece}.safetensors"

    def _changes(self, request: Mapping[str, Any]) -> str:
        before = self.request()
        return "; ".join(
            f"{key} was {before.get(key)!r} and is now {value!r}"
            for key, value in request.items()
            if before.get(key) != value
        )

    def _is_empty(self) -> bool:
        return self.path.is_dir() and all(
            entry.name == _LOCK or entry.suffix == PARTIAL_SUFFIX for entry in self.path.iterdir()
        )

    def _begin(self, request: Mapping[str, Any]) -> None:
        if not self._record.exists():
            record = {"format": RUN_FORMAT, "version": RUN_VERSION, "request": request}
            with written_aside(self._record) as aside:
                aside.write_text(json.dumps(record, indent=2) + "\n", "utf-8")
        if changes := self._changes(request):
            raise ShamanQError(
                f"{self.path} holds another run: {changes}. "
                "Repeat the earlier command to go on with it, or choose another -o."
            )
        for leftover in self.path.rglob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()
