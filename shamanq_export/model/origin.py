"""Where a model comes from, and what its config says. A model that we cannot take is refused."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers
from huggingface_hub import errors as hub_errors
from transformers import AutoConfig, GenerationConfig
from transformers.models.auto.modeling_auto import (
    MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
    MODEL_FOR_MASKED_LM_MAPPING_NAMES,
)
from transformers.utils.hub import cached_file, extract_commit_hash

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line
from shamanq_runtime.generation.model_settings import lacking_settings

from . import checkpoint

# transformers builds its classes at run time, so their attributes have no static types.
Model = Any
Config = Any
Tokenizer = Any

GENERATION_CONFIG = "generation_config.json"
MODULES = "modules.json"  # of sentence-transformers; only an embedding model has it

_CONFIG = "config.json"
_ADAPTER_CONFIG = "adapter_config.json"
_SUPPORTED = "ShamAN-Q takes decoder-only models that predict text, at their full precision."


@dataclass(frozen=True, slots=True)
class Origin:
    name: str  # a Hub id or a folder
    trusted: bool = False  # code that comes with the model may run
    revision: str | None = None  # a commit on the Hub; None takes the latest

    def options(self) -> dict[str, Any]:
        """Return the keywords for transformers' `from_pretrained`."""
        return {"trust_remote_code": self.trusted, "revision": self.revision}


class AttentionSizes(NamedTuple):
    heads: int
    kv_heads: int
    head_width: int


def load_config(origin: Origin) -> Config:
    """Return the config of the text model."""
    return checkpoint.text_config(load_whole_config(origin))


def load_whole_config(origin: Origin) -> Config:
    """Return the checkpoint's config, with its vision or audio towers if it has any."""
    path = Path(origin.name)
    if path.exists() and not any((path / name).is_file() for name in (_CONFIG, _ADAPTER_CONFIG)):
        raise ShamanQError(
            f"{origin.name} is not a folder with a config.json. Give the model's folder."
        )
    base, adapter = base_and_adapter(origin)
    part = f"base model of {origin.name}: the config" if adapter else "config"
    with loading_errors_explained(base.name, part):
        config = AutoConfig.from_pretrained(base.name, **base.options())
        kind = _unsupported_kind(config)
    if kind:
        raise ShamanQError(f"{origin.name} is {kind}, which is not supported. {_SUPPORTED}")
    if optional_file(origin, MODULES):
        # An embedding model is saved without a head. The KL through its embedding table then
        # stands for the error of its final hidden states.
        config.tie_word_embeddings = True
    return config


def base_and_adapter(origin: Origin) -> tuple[Origin, Path | None]:
    """Return where the base model's files are, and the adapter's folder if there is one."""
    with loading_errors_explained(origin.name, "config"):
        adapter = checkpoint.adapter_of(origin.name, origin.revision)
        if adapter is None:
            return origin, None
        base = checkpoint.base_of(adapter)
    with loading_errors_explained(base, f"base model of {origin.name}: the config"):
        return Origin(base, origin.trusted, _first_seen_revision(base)), adapter


@cache
def _first_seen_revision(name: str) -> str | None:
    """An adapter names no revision of its base, and the Hub may get a newer one during a run."""
    return None if Path(name).is_dir() else extract_commit_hash(cached_file(name, _CONFIG), None)


def changes_to(origin: Origin) -> list[str]:
    """Say in words what is done to the checkpoint before it is quantized."""
    config = load_whole_config(origin)
    _, adapter = base_and_adapter(origin)
    changes = []
    if checkpoint.is_multimodal(config):
        changes.append(
            "Only its text model is taken: its other towers, such as vision, are left out."
        )
    if adapter:
        changes.append("Its adapter is merged into the base model.")
    if method := checkpoint.quantization_of(config):
        changes.append(f"Its {method} weights are dequantized first.")
    return [f"{origin.name}: {change}" for change in changes]


def generation_settings(origin: Origin) -> dict[str, Any]:
    """Return the generation config as it is written. Older models have it in their config."""
    base, _ = base_and_adapter(origin)
    if written := optional_json(base, GENERATION_CONFIG):
        return written
    known = GenerationConfig().to_dict()
    return {key: value for key, value in config_as_written(origin).items() if key in known}


def check_generation_config(origin: Origin, settings: Mapping[str, Any]) -> None:
    """Refuse settings under which `shamanq-run` would not generate what transformers does."""
    if lacking := lacking_settings(settings):
        raise ShamanQError(
            f"The generation config of {origin.name} sets {', '.join(lacking)}, which shamanq-run "
            "cannot honour. Quantize a copy of the folder whose generation_config.json lacks that."
        )


def optional_file(origin: Origin, name: str) -> Path | None:
    """Return one of the model's files, which is downloaded if need be, or None if it has none."""
    quiet = {
        "_raise_exceptions_for_missing_entries": False,
        "_raise_exceptions_for_connection_errors": False,
    }
    with loading_errors_explained(origin.name, name):
        path = cached_file(origin.name, name, revision=origin.revision, **quiet)
    return Path(path) if path else None


def optional_json(origin: Origin, name: str) -> dict[str, Any]:
    """Read one of the model's JSON files. A file that is not there counts as empty."""
    path = optional_file(origin, name)
    with loading_errors_explained(origin.name, name):
        return dict(json.loads(path.read_bytes())) if path else {}


def folder_of(origin: Origin) -> Path:
    """Return a local model's folder, or the one in the cache with a Hub model's files."""
    config = optional_file(origin, _CONFIG) or optional_file(origin, _ADAPTER_CONFIG)
    return config.parent if config else Path(origin.name)


def config_as_written(origin: Origin) -> dict[str, Any]:
    """Return config.json without the defaults that transformers adds to it."""
    base, _ = base_and_adapter(origin)
    with loading_errors_explained(base.name, "config"):
        path = cached_file(base.name, _CONFIG, revision=base.revision)
        return dict(json.loads(Path(str(path)).read_bytes()))


def revision_of(origin: Origin) -> str | None:
    """Return the Hub commit that the model's files come from, or None for a local folder."""
    if Path(origin.name).is_dir():
        return None
    with loading_errors_explained(origin.name, "config"):
        _, adapter = base_and_adapter(origin)
        name = _ADAPTER_CONFIG if adapter else _CONFIG
        return extract_commit_hash(cached_file(origin.name, name, revision=origin.revision), None)


def public_name(source: str) -> str:
    """Return a Hub id, or the last name of a folder: a packed file must not give away a path."""
    return Path(source).resolve().name if Path(source).is_dir() else source


def portable(settings: Any) -> dict[str, Any]:
    """Return a config as plain JSON, with every default spelled out and no path or remote code."""
    values = json.loads(settings.to_json_string(use_diff=False))
    return {key: value for key, value in values.items() if key not in ("_name_or_path", "auto_map")}


def stored_weight_bytes(config: Config) -> int:
    """Return the size of one weight in the checkpoint."""
    return int((config.dtype or torch.float32).itemsize)


def is_built_in(config: Config) -> bool:
    """Say whether transformers itself has the model's code."""
    return config.model_type in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES


def context_length(config: Config) -> int | None:
    """Return the most tokens that the model takes, or None if it states no limit."""
    limit = getattr(config, "max_position_embeddings", None)
    return limit if limit and limit > 0 else None


def attention_sizes(config: Config) -> AttentionSizes:
    """Return the sizes of the usual block's attention. Some models have other blocks too."""
    sizes = config.to_dict()
    heads = sizes.get("num_attention_heads") or getattr(config, "num_attention_heads", None) or 1
    return AttentionSizes(
        heads=heads,
        kv_heads=sizes.get("num_key_value_heads") or heads,
        head_width=sizes.get("head_dim") or config.hidden_size // heads,
    )


def silence_transformers() -> None:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()


@contextmanager
def loading_errors_explained(source: str, part: str) -> Iterator[None]:
    """Turn any failure to load `part` of a model into one line with its cause and the way out."""
    try:
        yield
    except ShamanQError:
        raise
    except Exception as error:  # transformers and its parsers raise every kind
        cause = _cause_of(error, source)
        raise ShamanQError(f"Cannot load the {part} of {source}: {cause}") from error


def _cause_of(error: BaseException, source: str) -> str:
    link: BaseException | None = error
    while link is not None:
        if isinstance(link, hub_errors.GatedRepoError):
            return "the model is gated. Accept its terms on the Hub, then run `hf auth login`."
        if isinstance(link, hub_errors.RepositoryNotFoundError | hub_errors.HFValidationError):
            return "no such folder or Hub model. Check the name, or run `hf auth login`."
        link = link.__cause__ or link.__context__
    if "trust_remote_code" in str(error):
        return "it needs code of its own. If you trust its authors, add --trust-remote-code."
    if Path(source).is_dir():
        return f"{first_line(error)}. Check that the folder holds a whole checkpoint."
    return f"{first_line(error)}. Check the name and the network, or give a local folder."


def _unsupported_kind(whole: Config) -> str | None:
    """Name the kind of model, if it is one that we cannot quantize."""
    if whole.is_encoder_decoder:
        return "an encoder-decoder"
    config = checkpoint.text_config(whole)
    is_causal = is_built_in(config) or "AutoModelForCausalLM" in getattr(config, "auto_map", {})
    can_be_taken_apart = is_causal and checkpoint.has_multimodal_class(whole)
    if checkpoint.is_multimodal(whole) and not can_be_taken_apart:
        return f"a multimodal model whose text part cannot stand alone ({whole.model_type})"
    is_masked = config.model_type in MODEL_FOR_MASKED_LM_MAPPING_NAMES
    if not is_causal or (is_masked and not getattr(config, "is_decoder", False)):
        return f"an encoder, or another model that does not predict text ({config.model_type})"
    if getattr(config, "use_bidirectional_attention", False) is True:
        return f"a model whose attention looks both ways ({config.model_type})"
    method = checkpoint.quantization_of(whole)
    if method not in (None, *checkpoint.DEQUANTIZED):
        return f"already quantized with {method}, and not in FP8 or MXFP4"
    return None
