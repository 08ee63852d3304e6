"""run.json: what a run was asked to do, and how it ended.

`fit` and `training` hold the run's identity, which identity.py defines.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..config.settings import (
    Recipe,
    SourceSettings,
    StatisticsSettings,
    TextSettings,
    TrainingSettings,
    names_in,
)
from ..model.tokenizer import TEMPLATE_DATE

RUN_FORMAT = "shamanq-run"
RUN_VERSION = 3

SETTINGS_FILES = "teacher_files"  # the key in `fit` of the hashes of the teacher's smaller files

# The keys of `fit` that the samples depend on, and those that the measurements depend on.
TEXT_KEYS = (
    "model_sha256",
    SETTINGS_FILES,
    "calibration_sha256",
    "calibration_from_teacher",
    "calibration_weights",
    *names_in(TextSettings),
)
MEASUREMENT_KEYS = (*TEXT_KEYS, *names_in(StatisticsSettings))


@dataclass(frozen=True, slots=True, kw_only=True)
class Record:
    version: int = RUN_VERSION
    fit: dict[str, Any]  # what the fitted student depends on
    training: dict[str, Any]  # what the trained one depends on besides; empty in a forecast
    recipe: dict[str, Any]
    # Settings that stay as the run began, though the same command might now choose otherwise.
    # Each name has a pair: the value that the command gives, and the one that the run uses.
    kept: dict[str, list[Any]] = field(default_factory=dict)
    teacher: str | None = None  # a Hub id or a folder's path
    revision: str | None = None
    sources: list[str] = field(default_factory=list)
    encoding: str | None = None
    template_date: str = TEMPLATE_DATE.isoformat()  # which its chat templates take for today
    licence: dict[str, str] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)  # so that one that goes missing can be named
    history: dict[str, Any] | None = None  # of the training, once it has ended


def fit_settings(recipe: Recipe) -> dict[str, Any]:
    """Return the settings that the fitted student depends on."""
    others = names_in(TrainingSettings, SourceSettings)
    return {name: value for name, value in recipe.flat().items() if name not in others}


def training_settings(recipe: Recipe) -> dict[str, Any]:
    return recipe.training.model_dump() | recipe.optimizer.model_dump()


def differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """Say in words which values of `now` were different before. The text is empty if none was."""
    changes = []
    for key, value in now.items():
        if key == SETTINGS_FILES:
            changes += _changed_files(before.get(key), value)
        elif before.get(key) != value:
            changes.append(f"{key} was {before.get(key)!r} and is now {value!r}")
    return "; ".join(changes)


def _changed_files(before: Mapping[str, str] | None, now: Mapping[str, str] | None) -> list[str]:
    """A side without hashes has not read those files, or did not record them."""
    if not (before and now):
        return []
    names = sorted({name for name, _ in before.items() ^ now.items()})
    return [f"the teacher's {name} has changed" for name in names]
