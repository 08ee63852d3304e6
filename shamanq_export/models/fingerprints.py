"""Hashes that tell one teacher from another. Each takes a teacher as it was loaded."""

import hashlib
import json

import torch
from torch import Tensor

from shamanq_formats import ShamanQError

from .deferred import loaded
from .teacher import Model, Origin, config_as_written, portable


def weights_sha256(model: Model, origin: Origin) -> str:
    """Hash the weights, and refuse any that are not finite."""
    digests, parameters = [], dict(model.named_parameters())
    for name, stored in model.state_dict().items():
        tensor = loaded(stored)
        if name in parameters and not torch.stack(tensor.aminmax()).isfinite().all():
            raise ShamanQError(
                f"{name} of {origin.name} holds NaN or infinity. Use a sound checkpoint."
            )
        digests.append(hashlib.sha256(_bytes_of(tensor)).digest())
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


def model_sha256(weights: str, origin: Origin) -> str:
    """Hash the weights' hash with the config as its file has it."""
    written = config_as_written(origin) | {"transformers_version": None, "_name_or_path": None}
    return hashlib.sha256(json.dumps([weights, written], sort_keys=True).encode()).hexdigest()


def model_sha256_of_version_1(model: Model) -> str:
    """It covers the config with its defaults, which change with transformers."""
    config = {k: v for k, v in portable(model.config).items() if k != "transformers_version"}
    digest = hashlib.sha256(repr(sorted(config.items())).encode())
    for tensor in model.state_dict().values():
        digest.update(_bytes_of(loaded(tensor)))
    return digest.hexdigest()


def _bytes_of(tensor: Tensor) -> memoryview:
    return tensor.flatten().view(torch.uint8).numpy().data
