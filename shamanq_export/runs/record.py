"""run.json: what a run was asked to do, and how it ended."""

from dataclasses import dataclass, field
from typing import Any

RUN_FORMAT = "shamanq-run"
RUN_VERSION = 3


@dataclass(frozen=True, slots=True, kw_only=True)
class Record:
    version: int = RUN_VERSION
    fit: dict[str, Any]  # the identity of the fitted student
    training: dict[str, Any]  # with `fit`, that of the trained one
    recipe: dict[str, Any]
    # Settings that a migrated run keeps: name → [what its command gives today, what it stored]
    kept: dict[str, list[Any]] = field(default_factory=dict)
    teacher: str | None = None  # a Hub id or a folder's path
    revision: str | None = None
    sources: list[str] = field(default_factory=list)
    encoding: str | None = None
    licence: dict[str, str] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)  # so that one that goes missing can be named
    history: dict[str, Any] | None = None  # of the training, once it has ended
