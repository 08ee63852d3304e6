"""What `shamanq-run` will need to run the packed file."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line
from shamanq_formats.manifest import Layer, Manifest, Source
from shamanq_formats.schema import check_asset_names, parse_manifest
from shamanq_runtime.engines.native.cache import bytes_of_context
from shamanq_runtime.engines.native.engine import DEFAULT_KV_BITS
from shamanq_runtime.engines.selection import USUAL_CONTEXT
from shamanq_runtime.engines.weights import ACTIVATIONS
from shamanq_runtime.families import describe
from shamanq_runtime.families.unsupported import UnsupportedError
from shamanq_runtime.generation.sampling import Sampling
from shamanq_runtime.options import RequestError

from ..model.origin import Config, context_length, portable
from ..model.teacher import Teacher
from .dimensions import Dimensions

_NATIVE_PROCESS_BYTES = 110_000_000  # Python, NumPy, the tokenizer and the activations
_TORCH_PROCESS_BYTES = 700_000_000


def runs_natively(config: Config) -> bool:
    """Say whether the C engine can run the model, so that it needs no torch."""
    try:
        return describe(portable(config)).activation in ACTIVATIONS
    except (KeyError, UnsupportedError):
        return False


def check_file_would_load(
    teacher: Teacher, layers: Mapping[str, Layer], assets: Mapping[str, str]
) -> None:
    """Refuse now, by the runtime's own checks, a teacher whose packed file it would not load."""
    structure = teacher.structure
    manifest = Manifest(
        source=Source("", None, structure.parameters),
        config=portable(teacher.config),
        layers=dict(layers),
        tables=structure.embeddings,
        tied=structure.tied,
    )
    generation = teacher.read_generation_settings()
    try:
        parse_manifest(json.loads(json.dumps(asdict(manifest))))
        check_asset_names(assets)
        check_sampling(generation)
    except ShamanQError as error:
        raise ShamanQError(
            f"A packed file of {teacher.origin.name} would not load: {first_line(error)}. "
            "Quantize a copy of the folder in which that is mended."
        ) from error


def check_sampling(generation_config: Mapping[str, Any]) -> None:
    try:
        Sampling.of_model(generation_config)
    except RequestError as error:
        raise ShamanQError(f"in its generation config, {error}") from error


def running_bytes(config: Config, model: Dimensions, file_bytes: int) -> int:
    """Return the memory that decoding one text of the usual length takes."""
    context = min(context_length(config) or USUAL_CONTEXT, USUAL_CONTEXT)
    if runs_natively(config):
        plan = describe(portable(config))
        cache = bytes_of_context(plan, context, DEFAULT_KV_BITS)
        return _NATIVE_PROCESS_BYTES + file_bytes + plan.expanded_bytes + cache
    cached_values = 2 * context * model.blocks * model.kv_heads * model.head_width
    return _TORCH_PROCESS_BYTES + file_bytes + 4 * cached_values
