"""What a run's results depend on, so that a folder never mixes the work of two requests.

The device, the precision, the placement and the number of processes are no part of it.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ..data.calibration import Calibration
from ..recipe.settings import (
    SHARED_SETTINGS,
    SOURCE_SETTINGS,
    TEXT_SETTINGS,
    TRAINING_SETTINGS,
    Recipe,
)

_SOURCE_KEYS = ("calibration_sha256", "calibration_from_teacher", "calibration_weights")
TEXT_KEYS = ("model_sha256", *_SOURCE_KEYS, *TEXT_SETTINGS)
CURVATURE_KEYS = (*TEXT_KEYS, "curvature", "curvature_passes", "curvature_samples")


def text_identity(model_sha256: str, calibration: Calibration) -> dict[str, Any]:
    return {
        "model_sha256": model_sha256,
        "calibration_sha256": calibration.sha256,
        "calibration_from_teacher": calibration.from_teacher,
        "calibration_weights": [*calibration.weights] or None,
    }


def fit_settings(recipe: Recipe) -> dict[str, Any]:
    return {
        k: v for k, v in asdict(recipe).items() if k not in (*TRAINING_SETTINGS, *SOURCE_SETTINGS)
    }


def text_settings(recipe: Recipe) -> dict[str, Any]:
    return {name: getattr(recipe, name) for name in TEXT_SETTINGS}


def training_settings(recipe: Recipe) -> dict[str, Any]:
    return {name: getattr(recipe, name) for name in (*TRAINING_SETTINGS, *SHARED_SETTINGS)}


def changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    return "; ".join(
        f"{key} was {before.get(key)!r} and is now {value!r}"
        for key, value in now.items()
        if before.get(key) != value
    )
