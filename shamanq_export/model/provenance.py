"""Tell one teacher from another, and find the one that a packed file was made from."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import ModelCard
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Manifest

from ..progress import Progress
from .deferred import loaded
from .origin import Config, Model, Origin, config_as_written, portable, public_name, revision_of
from .structure import Structure

_LICENCE_KEYS = ("license", "license_name", "license_link")
_VERSION_KEY = "transformers_version"
_KEYS_THAT_CHANGE_NO_LOGIT = {
    _VERSION_KEY,
    "architectures",
    "dtype",
    "use_cache",
    "tie_word_embeddings",  # the weights decide that
    "bos_token_id",
    "eos_token_id",
    "pad_token_id",
}


def weights_sha256(model: Model, origin: Origin) -> str:
    """Hash the weights of a model as it was loaded, and refuse any that is not finite."""
    parameters = dict(model.named_parameters())
    digests = []
    for name, stored in model.state_dict().items():
        tensor = loaded(stored)
        if name in parameters and not torch.stack(tensor.aminmax()).isfinite().all():
            raise ShamanQError(
                f"{name} of {origin.name} holds NaN or infinity. Use a sound checkpoint."
            )
        digests.append(hashlib.sha256(bytes_of(tensor)).digest())
    # Sorted, so that the hash does not depend on the order in which transformers lists them.
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


def model_sha256(weights_hash: str, origin: Origin) -> str:
    """Hash the weights together with config.json."""
    config = config_as_written(origin) | {"transformers_version": None, "_name_or_path": None}
    return hashlib.sha256(json.dumps([weights_hash, config], sort_keys=True).encode()).hexdigest()


def bytes_of(tensor: Tensor) -> memoryview:
    return tensor.flatten().view(torch.uint8).numpy().data


def licence_of(source: str) -> dict[str, str]:
    """Return the licence fields of a model's card, or nothing if it has no card."""
    try:
        data = ModelCard.load(Path(source, "README.md") if Path(source).is_dir() else source).data
    except Exception:  # a card that is missing or out of reach must not stop a run
        return {}
    return {key: data[key] for key in _LICENCE_KEYS if isinstance(data.get(key), str)}


def recorded_teacher(manifest: Manifest, name: str | None, trusted: bool) -> Origin:
    """Return the teacher of a file: the one that the user names, or else the one that it records.

    The recorded Hub model is taken at its recorded revision, whether or not the user names it.
    """
    source = manifest.source
    if name is None and source.revision is None and not Path(source.model).is_dir():
        raise ShamanQError(
            f"The file was made from a local folder named {source.model}. "
            "Give its path as --teacher."
        )
    name = name or source.model
    is_on_hub = name == source.model and not Path(name).is_dir()
    return Origin(name, trusted, source.revision if is_on_hub else None)


def check_teacher(
    manifest: Manifest, weights_hash: str, origin: Origin, progress: Progress
) -> None:
    """Refuse a teacher whose weights are not those that the file was made from.

    A file that records no hash can only be compared by its teacher's name and revision.
    """
    source = manifest.source
    if manifest.teacher_sha256 not in (None, weights_hash):
        raise ShamanQError(
            f"{origin.name} is not the teacher that the file was made from: that was "
            f"{source.model}, with other weights. Give that model as --teacher."
        )
    if manifest.teacher_sha256:
        return
    if public_name(origin.name) != source.model or revision_of(origin) != source.revision:
        progress.warn(
            f"{origin.name} may not be the teacher that the file was made from: that was "
            f"{source.model}."
        )


def check_same_config(manifest: Manifest, config: Config, origin: Origin) -> None:
    """Refuse a teacher whose config has changed since the file was made from it."""
    if manifest.teacher_sha256 is None:
        return
    present = portable(config)
    # Another version of transformers may fill in what this one left open, or the reverse.
    is_same_version = manifest.config.get(_VERSION_KEY) == present.get(_VERSION_KEY)
    changed = _changed_keys(manifest.config, present, compares_open_values=is_same_version)
    if key := next(changed, None):
        raise ShamanQError(
            f"{origin.name} is not the teacher that the file was made from: its config has "
            f"another {key}. Put the earlier config.json back, or give that model as --teacher."
        )


def _changed_keys(
    before: Mapping[str, Any], now: Mapping[str, Any], *, compares_open_values: bool
) -> Iterator[str]:
    for key in sorted(before.keys() & now.keys() - _KEYS_THAT_CHANGE_NO_LOGIT):
        old, new = before[key], now[key]
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _changed_keys(old, new, compares_open_values=compares_open_values)
        elif old != new and (compares_open_values or None not in (old, new)):
            yield key


def check_same_shapes(manifest: Manifest, structure: Structure, origin: Origin) -> None:
    in_teacher = structure.shapes | structure.embeddings
    of_file = {name: (item.rows, item.columns) for name, item in manifest.modules.items()}
    of_teacher = {name: (item.rows, item.columns) for name, item in in_teacher.items()}
    if of_file != of_teacher:
        raise ShamanQError(
            f"{origin.name} has other layers than the student. "
            f"Give --teacher the model that it was made from, {manifest.source.model}."
        )
