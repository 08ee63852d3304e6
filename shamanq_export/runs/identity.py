"""What a run's results depend on, so that a folder never mixes the work of two requests.

The device, the precision, the placement and the number of processes are no part of it.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ..data.calibration import Calibration
from ..recipe import settings
from ..recipe.settings import Recipe, names_of

_SOURCE_KEYS = ("calibration_sha256", "calibration_from_teacher", "calibration_weights")
TEXT_KEYS = ("model_sha256", *_SOURCE_KEYS, *names_of(settings.TextSettings))
CURVATURE_KEYS = (*TEXT_KEYS, *names_of(settings.CurvatureSettings))


def text_identity(model_sha256: str, calibration: Calibration) -> dict[str, Any]:
    return {
        "model_sha256": model_sha256,
        "calibration_sha256": calibration.sha256,
        "calibration_from_teacher": calibration.from_teacher,
        "calibration_weights": [*calibration.weights] or None,
    }


def fit_settings(recipe: Recipe) -> dict[str, Any]:
    others = names_of(settings.TrainingSettings, settings.SourceSettings)
    return {name: value for name, value in asdict(recipe).items() if name not in others}


def text_settings(recipe: Recipe) -> dict[str, Any]:
    return {name: getattr(recipe, name) for name in names_of(settings.TextSettings)}


def training_settings(recipe: Recipe) -> dict[str, Any]:
    names = names_of(settings.TrainingSettings, settings.OptimizerSettings)
    return {name: getattr(recipe, name) for name in names}


def changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    return "; ".join(
        f"{key} was {before.get(key)!r} and is now {value!r}"
        for key, value in now.items()
        if before.get(key) != value
    )
