"""run.json: what a run was asked to do, and how it ended.

`fit` and `training` are the run's identity: all that its results depend on. A folder never mixes
the work of two identities. The device, the precision, the placement and the number of processes
are no part of it.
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

RUN_FORMAT = "shamanq-run"
RUN_VERSION = 3

# The keys of `fit` that the samples depend on, and those that the measurements depend on.
TEXT_KEYS = (
    "model_sha256",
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
    return "; ".join(
        f"{key} was {before.get(key)!r} and is now {value!r}"
        for key, value in now.items()
        if before.get(key) != value
    )
