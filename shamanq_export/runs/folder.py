"""The files of a run folder. docs/long-runs.md lists them."""

import os
import shutil
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from shamanq_formats import FormatError, ShamanQError
from shamanq_formats.atomic import written_aside
from shamanq_formats.reader import PackedFile, read

from .migration import record_of_version_1, with_later_settings
from .record import RUN_FORMAT, RUN_VERSION, Record
from .tensor_files import Tensors, is_readable, load_json, load_tensors, save_json, save_tensors

TABLE_STATISTICS = "table-statistics"
WINDOWS = "statistics/windows"
FIRST_CURVATURE = "statistics/curvature-0"
SENSITIVITY = "statistics/sensitivity"
HELD_OUT = "text/held-out"
FIT = "fit"
TABLES = f"{FIT}/tables"
TRAINING = "training"
WORK = "work"  # serves only the half of the run that is under way
EARLIER = "earlier"
RESULT = "model-16.sqpk"

REPEAT = "Repeat its `quantize` or `tune` command, which makes again what is missing."

_LASTING = ("text", "statistics", FIT, TRAINING)


class RunFolder:
    """Tensor files go by their path in the folder, without the suffix."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.result = path / RESULT
        self.metrics = path / "metrics.jsonl"
        self.records = path / "run.json", path / "run-copy.json"

    def is_begun(self) -> bool:
        return any(map(is_readable, self.records))

    def record(self) -> Record:
        """From either copy. Version 1 had one, with no checksum."""
        unchecked = load_json(self.records[0], checked=False) or {}
        values = next(filter(None, map(load_json, self.records)), unchecked)
        version = values.get("version") if values.get("format") == RUN_FORMAT else None
        if isinstance(version, int) and version > RUN_VERSION:
            raise ShamanQError(
                f"{self.path} is a run folder of version {version}; this release reads "
                f"{RUN_VERSION}. Upgrade shamanq to open it."
            )
        if version == 1 and isinstance(values.get("request"), dict):
            return record_of_version_1(self.path, values["request"])
        if version is None or values is unchecked:
            raise ShamanQError(
                f"{self.path} is not a run folder: its run.json is missing or damaged. "
                "Give the folder that `shamanq-export quantize -o` wrote."
            )
        return with_later_settings(Record(**{f.name: values[f.name] for f in fields(Record)}))

    def save_record(self, record: Record) -> None:
        for path in reversed(self.records):
            save_json(path, {"format": RUN_FORMAT, **asdict(record)})

    def update_record(self, **changes: Any) -> None:
        """It also lists the files that are there now."""
        files = [path.relative_to(self.path).as_posix() for path in self.lasting_files()]
        self.save_record(replace(self.record(), files=files, **changes))

    def lasting_files(self) -> list[Path]:
        inner = [path for part in _LASTING for path in (self.path / part).rglob("*.safetensors")]
        return sorted(filter(Path.exists, [self.result, self.file(TABLE_STATISTICS), *inner]))

    def owns(self, path: Path) -> bool:
        parts = [self.result, self.metrics, *self.records, self.file(TABLE_STATISTICS)]
        parts += [self.path / part for part in (*_LASTING, WORK, EARLIER, "licence.json")]
        return any(path.resolve().is_relative_to(part.resolve()) for part in parts)

    def file(self, name: str) -> Path:
        return self.path / f"{name}.safetensors"

    def has(self, *names: str) -> bool:
        return all(self.file(name).exists() for name in names)

    def load(self, name: str) -> Tensors:
        if (tensors := load_tensors(self.file(name))) is None:
            raise ShamanQError(f"{self.file(name)} of the run is missing or damaged. {REPEAT}")
        return tensors

    def save(self, name: str, tensors: Mapping[str, Tensor]) -> None:
        save_tensors(self.file(name), tensors)

    def read_result(self) -> PackedFile:
        try:
            return read(self.result)
        except FormatError as error:
            raise ShamanQError(
                f"{self.result} of the run is missing or damaged. {REPEAT}"
            ) from error

    def adopt(self, earlier: "RunFolder", name: str, as_name: str | None = None) -> bool:
        """Take over a sound file of another run, and say whether this run now has it."""
        source, target = earlier.file(name), self.file(as_name or name)
        if not target.exists() and load_tensors(source) is not None:
            with written_aside(target) as aside:
                try:
                    os.link(source, aside)  # files are never changed in place
                except OSError:
                    shutil.copyfile(source, aside)
        return target.exists()

    def discard(self, part: str) -> None:
        shutil.rmtree(self.path / part, ignore_errors=True)
