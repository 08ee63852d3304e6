"""The files of a run folder. docs/long-runs.md lists them."""

import os
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from shamanq_formats import FormatError, ShamanQError
from shamanq_formats.atomic import written_aside
from shamanq_formats.reader import PackedFile, read

from . import legacy
from .history import History
from .own_files import discard, own_files
from .record import RUN_FORMAT, RUN_VERSION, Record
from .tensor_files import Tensors, is_readable, load_json, load_tensors, save_json, save_tensors

# Directories.
TEXT = "text"
STATISTICS = "statistics"
FIRST_CURVATURE = f"{STATISTICS}/curvature-0"
SENSITIVITY = f"{STATISTICS}/sensitivity"
FIT = "fit"
RANK_PROBES = f"{FIT}/probe"
TRAINING = "training"
WORK = "work"  # serves only the step that is under way
EARLIER = "earlier"  # trainings under other settings

# Tensor files, without their suffix.
SAMPLES = f"{STATISTICS}/windows"
HELD_OUT = f"{TEXT}/held-out"
EMBEDDING_STATISTICS = "table-statistics"
EMBEDDINGS = f"{FIT}/tables"

RESULT = "model-16.sqpk"
HOW_TO_REPAIR = "Repeat its `quantize` or `tune` command, which makes again what is missing."

_LASTING_DIRECTORIES = (TEXT, STATISTICS, FIT, TRAINING)


class RunFolder:
    """A tensor file's `name` is its path in the folder, without the suffix."""

    def __init__(self, path: Path, check_inputs: Callable[[], None] = lambda: None) -> None:
        """`check_inputs` is called before a result is stored, and raises if it must not be."""
        self.path = path
        self.check_inputs = check_inputs
        self.result = path / RESULT
        self.metrics = path / "metrics.jsonl"
        self.record_files = path / "run.json", path / "run-copy.json"

    def is_begun(self) -> bool:
        return any(map(is_readable, self.record_files))

    def load_record(self) -> Record:
        """Read the record from whichever copy is sound, and bring it up to today's settings."""
        sound_copies = filter(None, map(load_json, self.record_files))
        values = next(sound_copies, None)
        unchecked = values or load_json(self.record_files[0], checked=False) or {}
        version = unchecked.get("version") if unchecked.get("format") == RUN_FORMAT else None
        if isinstance(version, int) and version > RUN_VERSION:
            raise ShamanQError(
                f"{self.path} is a run folder of version {version}; this release reads "
                f"{RUN_VERSION}. Upgrade shamanq to open it."
            )
        if old_record := legacy.record_without_checksum(self.path, unchecked):
            return old_record
        if version is None or values is None:
            raise ShamanQError(
                f"{self.path} is not a run folder: its run.json is missing or damaged. "
                "Give the folder that `shamanq-export quantize -o` wrote."
            )
        if "template_date" not in values:
            values["template_date"] = legacy.template_date_of(self.path)
        record = Record(**{field.name: values[field.name] for field in fields(Record)})
        return legacy.with_later_settings(record)

    def load_history(self) -> History | None:
        """Return the history of the training or the scoring, once that has ended."""
        stored = self.load_record().history
        return None if stored is None else History.from_json(stored)

    def save_record(self, record: Record) -> None:
        for path in reversed(self.record_files):
            save_json(path, {"format": RUN_FORMAT, **asdict(record)})

    def update_record(self, **changes: Any) -> None:
        """Change some fields of the record, and list in it the files that are there now."""
        self.check_inputs()
        files = [path.relative_to(self.path).as_posix() for path in self.lasting_files()]
        self.save_record(replace(self.load_record(), files=files, **changes))

    def lasting_files(self) -> list[Path]:
        """Return the result and the tensor files that a finished run keeps."""
        paths = [self.result, self.file(EMBEDDING_STATISTICS)]
        for directory in _LASTING_DIRECTORIES:
            paths += self.tensor_files_in(directory)
        return sorted(path for path in paths if path.exists())

    def tensor_files_in(self, directory: str) -> list[Path]:
        return [path for path in own_files(self.path, directory) if path.suffix == ".safetensors"]

    def owns(self, path: Path) -> bool:
        """Say whether a path is one of the run's files, or lies in one of its directories."""
        names = (*_LASTING_DIRECTORIES, WORK, EARLIER, *legacy.OLD_FILES)
        owned = [self.result, self.metrics, *self.record_files, self.file(EMBEDDING_STATISTICS)]
        owned += [self.path / name for name in names]
        return any(path.resolve().is_relative_to(part.resolve()) for part in owned)

    def file(self, name: str) -> Path:
        return self.path / f"{name}.safetensors"

    def has(self, *names: str) -> bool:
        return all(self.file(name).exists() for name in names)

    def load(self, name: str) -> Tensors:
        tensors = load_tensors(self.file(name))
        if tensors is None:
            raise self._damaged(self.file(name))
        return tensors

    def save(self, name: str, tensors: Mapping[str, Tensor]) -> None:
        self.check_inputs()
        save_tensors(self.file(name), tensors)

    def read_result(self) -> PackedFile:
        try:
            return read(self.result)
        except FormatError as error:
            raise self._damaged(self.result) from error

    def reuse(self, source: "RunFolder", name: str, new_name: str | None = None) -> bool:
        """Take over a sound file of another run, and say whether this run now has it."""
        theirs = source.file(name)
        ours = self.file(new_name or name)
        if not ours.exists() and load_tensors(theirs) is not None:
            with written_aside(ours) as aside:
                try:
                    os.link(theirs, aside)  # safe, since no file is ever changed in place
                except OSError:
                    shutil.copyfile(theirs, aside)
        return ours.exists()

    def discard(self, directory: str) -> None:
        """Delete what the run wrote in a directory. Anything else in it stays."""
        discard(self.path, directory)

    @staticmethod
    def _damaged(path: Path) -> ShamanQError:
        return ShamanQError(f"{path} of the run is missing or damaged. {HOW_TO_REPAIR}")


def runs_around(path: Path) -> list[RunFolder]:
    """Return the run folders that a path lies in. Another program's run.json makes no run."""
    runs = []
    for parent in path.resolve().parents:
        with suppress(ShamanQError):
            records = (load_json(file, checked=False) for file in RunFolder(parent).record_files)
            if any(record and record.get("format") == RUN_FORMAT for record in records):
                runs.append(RunFolder(parent))
    return runs


@dataclass(frozen=True, slots=True)
class StoredStudent:
    """A student with its latents in a run folder: the fitted one, or one that was trained."""

    folder: RunFolder
    blocks: int
    trained_sequences: int = 0

    @property
    def directory(self) -> str:
        return f"{TRAINING}/student-{self.trained_sequences}" if self.trained_sequences else FIT

    @property
    def non_block_file(self) -> str:
        """The file of the parameters outside the blocks, such as the final norm."""
        return f"{self.directory}/ends"

    def block_file(self, index: int) -> str:
        return f"{self.directory}/block-{index}"

    def block_files(self) -> list[str]:
        return [self.block_file(index) for index in range(self.blocks)]

    def files(self) -> list[str]:
        return [*self.block_files(), self.non_block_file]

    def is_whole(self) -> bool:
        return self.folder.has(*self.files())

    def has_block(self, index: int) -> bool:
        return self.folder.has(self.block_file(index))

    def load_block(self, index: int) -> Tensors:
        return self.folder.load(self.block_file(index))

    def save_block(self, index: int, state: Mapping[str, Tensor]) -> None:
        self.folder.save(self.block_file(index), state)
