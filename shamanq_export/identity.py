"""What a run's result depends on, so that a folder never mixes the pieces of two requests."""

import hashlib
from dataclasses import asdict
from typing import Any

import torch

from .data.calibration import Calibration
from .models.teacher import Model, portable
from .recipe import Recipe

# The windows and the teacher's curvature depend on these alone.
STATISTICS_KEYS = (
    "model_sha256",
    "calibration_sha256",
    "calibration_from_teacher",
    "seed",
    "samples",
    "seq_len",
    "self_length",
    "curvature",
    "curvature_passes",
    "curvature_samples",
)


def identity_of(model: Model, calibration: Calibration, recipe: Recipe) -> dict[str, Any]:
    return {
        "model_sha256": _fingerprint(model),
        "calibration_sha256": calibration.sha256,
        "calibration_from_teacher": calibration.from_teacher,
        **asdict(recipe),
    }


def _fingerprint(model: Model) -> str:
    config = {k: v for k, v in portable(model.config).items() if k != "transformers_version"}
    digest = hashlib.sha256(repr(sorted(config.items())).encode())
    for tensor in model.state_dict().values():
        digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
