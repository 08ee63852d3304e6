"""Which files in a run folder the run wrote. It lists, checks and deletes no others."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from shamanq_formats.atomic import PARTIAL_SUFFIX

from . import legacy

_PATTERNS = (
    r"run\.json|run-copy\.json|metrics\.jsonl|model-16\.sqpk|table-statistics\.safetensors",
    r"text/(source-\d+|held-out|sampled/(samples|held-out)-\d+)\.safetensors",
    r"statistics/(windows|(sensitivity|curvature-\d+)/[^/]+)\.safetensors",
    r"fit/(block-\d+|ends|tables|probe/[^/]+)\.safetensors",
    r"training/(own-samples|student-\d+/(block-\d+|ends))\.safetensors",
    r"training/checkpoint-\d+/(index\.json|\.metadata(\.tmp)?|__\d+_\d+\.distcp)",
    r"work/(unfinished-block|curvature-\d+/[^/]+)\.safetensors",
    r"work/(teacher|student|states|samples|held-out)/(.+/)?\d+(\.npy|-shared\.pt)",
    r"earlier/[^/]+/(training|run|run-copy)\.json",
    *legacy.OLD_FILE_PATTERNS,
)
_OWN = re.compile("|".join(_PATTERNS))
_HALF_WRITTEN = re.compile(rf"\.(.+)\.\d+{re.escape(PARTIAL_SUFFIX)}")
_TEMPORARY_OF_SAFETENSORS = re.compile(r"\.tmp[A-Za-z0-9]{6}")
_DIRECTORIES_OF_TENSORS = re.compile(r"\.|(text|statistics|fit|training|work)(/.+)?")


def own_files(run: Path, directory: str) -> list[Path]:
    """Return the run's finished files within one of its directories."""
    return [path for path in _files_in(run / directory) if _OWN.fullmatch(_name(run, path))]


def remove_leftovers(run: Path, directory: str = ".") -> None:
    """Delete what a killed process was writing."""
    for path in _files_in(run / directory):
        if half_written := _HALF_WRITTEN.fullmatch(path.name):
            is_ours = _OWN.fullmatch(_name(run, path.with_name(half_written[1])))
        else:
            is_in_our_directory = _DIRECTORIES_OF_TENSORS.fullmatch(_name(run, path.parent))
            is_ours = is_in_our_directory and _TEMPORARY_OF_SAFETENSORS.fullmatch(path.name)
        if is_ours:
            path.unlink(missing_ok=True)


def discard(run: Path, directory: str) -> None:
    """Delete the run's files in a directory, and the directories that are left empty."""
    top = run / directory
    remove_leftovers(run, directory)
    for path in own_files(run, directory):
        path.unlink(missing_ok=True)
    deepest_first = sorted(filter(Path.is_dir, top.rglob("*")), reverse=True)
    for inner in (*deepest_first, top):
        with suppress(OSError):
            inner.rmdir()


def _files_in(directory: Path) -> Iterator[Path]:
    return (path for path in sorted(directory.rglob("*")) if path.is_file())


def _name(run: Path, path: Path) -> str:
    return path.relative_to(run).as_posix()
