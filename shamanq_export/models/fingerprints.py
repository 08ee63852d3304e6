"""Hashes that tell one teacher from another."""

import hashlib
import json
from dataclasses import dataclass

import torch

from .teacher import Model, Origin, config_as_written, portable


@dataclass(frozen=True, slots=True)
class Fingerprints:
    weights: str
    model: str  # of the weights and the config as its file has it
    model_in_version_1: str  # of the config with its defaults, which change with transformers

    def as_in(self, *recorded: str | None) -> str:
        """The model's hash, in the form that one of these earlier runs has it."""
        return self.model_in_version_1 if self.model_in_version_1 in recorded else self.model


def fingerprints_of(model: Model, origin: Origin) -> Fingerprints:
    """Of a teacher as it was loaded."""
    config = {k: v for k, v in portable(model.config).items() if k != "transformers_version"}
    in_version_1, each = hashlib.sha256(repr(sorted(config.items())).encode()), []
    for tensor in model.state_dict().values():
        data = tensor.flatten().view(torch.uint8).numpy().data
        in_version_1.update(data)
        each.append(hashlib.sha256(data).digest())
    weights = hashlib.sha256(b"".join(sorted(each))).hexdigest()
    written = config_as_written(origin) | {"transformers_version": None, "_name_or_path": None}
    whole = hashlib.sha256(json.dumps([weights, written], sort_keys=True).encode()).hexdigest()
    return Fingerprints(weights, whole, in_version_1.hexdigest())
