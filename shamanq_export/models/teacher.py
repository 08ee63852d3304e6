"""Load a Hugging Face decoder, or only its shapes, and refuse what we cannot quantize."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import transformers
from huggingface_hub import errors as hub_errors
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer
from transformers.activations import NewGELUActivation
from transformers.models.auto.modeling_auto import (
    MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
    MODEL_FOR_MASKED_LM_MAPPING_NAMES,
)
from transformers.utils.hub import cached_file, extract_commit_hash

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line
from shamanq_runtime.engines.torch.experts import open_experts
from shamanq_runtime.generation.model_settings import lacking_settings

from . import checkpoint
from .deferred import deferring

# transformers builds its classes at run time, so their attributes have no static types.
Model = Any
Config = Any
Tokenizer = Any

_CONFIGS = "config.json", "adapter_config.json"
_ASSETS = "tokenizer_config.json", "chat_template.jinja", "additional_chat_templates/*.jinja"
_TOKENIZER_FILES = "tokenizer.json", "tokenizer.model", "vocab.json"
_SUPPORTED = "ShamAN-Q takes decoder-only models that predict text, at their full precision."


@dataclass(frozen=True, slots=True)
class Origin:
    name: str  # a Hub id or a folder
    trusted: bool = False  # code that comes with the model may run
    revision: str | None = None  # a commit on the Hub; None takes the latest

    def options(self) -> dict[str, Any]:
        return {"trust_remote_code": self.trusted, "revision": self.revision}


def load_config(origin: Origin) -> Config:
    """Of the text model."""
    return checkpoint.text_config(_whole_config(origin))


def changes_to(origin: Origin) -> list[str]:
    """What is done to the checkpoint before it is quantized, in words."""
    config, (_, adapter) = _whole_config(origin), _parts(origin)
    changes = {
        "Only its text model is taken: its other towers, such as vision, are left out.": (
            checkpoint.is_multimodal(config)
        ),
        "Its adapter is merged into the base model.": adapter,
        f"Its {checkpoint.quantization_of(config)} weights are dequantized first.": (
            checkpoint.quantization_of(config)
        ),
    }
    return [f"{origin.name}: {change}" for change, applies in changes.items() if applies]


def _parts(origin: Origin) -> tuple[Origin, Path | None]:
    """Where the base model's files are, and the adapter's folder if there is one."""
    with _explained(origin.name, "config"):
        adapter = checkpoint.adapter_of(origin.name, origin.revision)
        return (Origin(checkpoint.base_of(adapter), origin.trusted) if adapter else origin), adapter


def _whole_config(origin: Origin) -> Config:
    source, path = origin.name, Path(origin.name)
    if path.exists() and not any((path / name).is_file() for name in _CONFIGS):
        raise ShamanQError(f"{source} is not a folder with a config.json. Give the model's folder.")
    base, adapter = _parts(origin)
    with _explained(base.name, f"base model of {source}: the config" if adapter else "config"):
        config = AutoConfig.from_pretrained(base.name, **base.options())
        kind = _unsupported_kind(config)
    if kind:
        raise ShamanQError(f"{source} is {kind}, which is not supported. {_SUPPORTED}")
    return config


def load_skeleton(config: Config, trusted: bool = False) -> Model:
    """The modules and their shapes, with no weights."""
    with _explained(config.name_or_path, "config"), torch.device("meta"):
        return AutoModelForCausalLM.from_config(config, trust_remote_code=trusted)


def load_model(origin: Origin, *, deferred: bool = False) -> Model:
    """Load it on the host, in the checkpoint's own precision. `placement.place` readies it.

    `deferred` leaves the weights on disk, unless an adapter has to be merged into them.
    """
    source, config, (base, adapter) = origin.name, _whole_config(origin), _parts(origin)
    with _explained(source, "weights"), deferring() if deferred and not adapter else nullcontext():
        model = checkpoint.load_whole(base.name, config, base.options())
        model = checkpoint.merged(model, adapter) if adapter else model
        if checkpoint.is_multimodal(config):
            model = checkpoint.text_model_of(model, checkpoint.text_config(config))
    head = model.get_output_embeddings()
    if getattr(model.config, "tie_word_embeddings", False) and head is not None:
        model.config.tie_word_embeddings = head.weight is model.get_input_embeddings().weight
    open_experts(model)
    model.eval().requires_grad_(False)
    for name, module in list(model.named_modules()):
        if isinstance(module, NewGELUActivation):
            # The same function in one pass over memory instead of eight.
            model.set_submodule(name, torch.nn.GELU(approximate="tanh"))
    model.config.dtype = torch.float32
    _widen_constants(model)
    return model


def _widen_constants(model: Model) -> None:
    """Compute again what transformers computed in 16 bits, such as Gemma's embedding scale."""
    saved = model.state_dict()
    narrow = [
        name
        for name, buffer in model.named_buffers()
        if name not in saved and buffer.dtype in (torch.float16, torch.bfloat16)
    ]
    if not narrow:
        return

    wide = checkpoint.meta_model(model.config, trusted=True)  # it has been loaded once
    for name in narrow:
        model.get_buffer(name).data = wide.get_buffer(name)


def stored_bytes(config: Config) -> int:
    """Of one weight in the checkpoint."""
    return int((config.dtype or torch.float32).itemsize)


def is_built_in(config: Config) -> bool:
    return config.model_type in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES


def load_tokenizer(origin: Origin) -> Tokenizer:
    base, adapter = _parts(origin)
    if adapter and not any((adapter / name).exists() for name in _TOKENIZER_FILES):
        origin = base
    source = origin.name
    with _explained(source, "tokenizer"):
        tokenizer: Tokenizer = AutoTokenizer.from_pretrained(source, **origin.options())
    # With no tokenizer files, transformers makes up one that holds only special tokens.
    if not hasattr(tokenizer, "backend_tokenizer") or len(tokenizer) <= len(
        tokenizer.all_special_ids
    ):
        raise ShamanQError(
            f"{source} has no usable tokenizer. Add its tokenizer.json to the folder."
        )
    if not tokenizer.chat_template and (saved := _optional_json(origin, "chat_template.json")):
        tokenizer.chat_template = saved.get("chat_template")  # where a processor keeps it
    return tokenizer


def check_generation_config(origin: Origin, config: Config) -> None:
    """Refuse settings under which `shamanq-run` would not draw what transformers draws."""
    settings = _optional_json(_parts(origin)[0], "generation_config.json") or config.to_dict()
    if lacking := lacking_settings(settings):
        raise ShamanQError(
            f"The generation config of {origin.name} sets {', '.join(lacking)}, which shamanq-run "
            "cannot honour. Quantize a copy of the folder whose generation_config.json lacks that."
        )


def check_tokenizer(origin: Origin, tokenizer: Tokenizer) -> None:
    if tokenizer.split_special_tokens:
        raise ShamanQError(
            f"The tokenizer config of {origin.name} sets split_special_tokens, which shamanq-run "
            "cannot honour. Quantize a copy of the folder whose tokenizer_config.json lacks that."
        )


def _optional_json(origin: Origin, name: str) -> dict[str, Any]:
    with _explained(origin.name, name):
        quiet = {
            "_raise_exceptions_for_missing_entries": False,
            "_raise_exceptions_for_connection_errors": False,
        }
        path = cached_file(origin.name, name, revision=origin.revision, **quiet)
        return dict(json.loads(Path(path).read_bytes())) if path else {}


def context_length(config: Config) -> int | None:
    return max(getattr(config, "max_position_embeddings", None) or 0, 0) or None


def attention_sizes(config: Config) -> tuple[int, int, int]:
    """The heads, the KV heads and their size; of the usual block, if blocks differ."""
    sizes = config.to_dict()
    heads = sizes.get("num_attention_heads") or getattr(config, "num_attention_heads", None) or 1
    size = sizes.get("head_dim") or config.hidden_size // heads
    return heads, sizes.get("num_key_value_heads") or heads, size


def start_token(model: Model, tokenizer: Tokenizer) -> int:
    rows = len(model.get_input_embeddings().weight)
    candidates = (tokenizer.bos_token_id, model.config.bos_token_id, tokenizer.eos_token_id, 0)
    return next(token for token in candidates if token is not None and token < rows)


def end_tokens(model: Model, tokenizer: Tokenizer) -> set[int]:
    given = model.generation_config.eos_token_id
    ends = {tokenizer.eos_token_id, *(given if isinstance(given, list) else [given])}
    return ends - {None}


def revision_of(origin: Origin) -> str | None:
    if Path(origin.name).is_dir():
        return None
    with _explained(origin.name, "config"):
        has_adapter = _parts(origin)[1] is not None
        config = cached_file(origin.name, _CONFIGS[has_adapter], revision=origin.revision)
        return extract_commit_hash(config, None)


def config_as_written(origin: Origin) -> dict[str, Any]:
    origin, _ = _parts(origin)
    with _explained(origin.name, "config"):
        path = cached_file(origin.name, "config.json", revision=origin.revision)
        return dict(json.loads(Path(str(path)).read_bytes()))


def public_name(source: str) -> str:
    """A Hub id, or a folder's last name: files must not give away paths."""
    return Path(source).resolve().name if Path(source).is_dir() else source


def portable(settings: Any) -> dict[str, Any]:
    """A config as plain JSON, with every default spelled out and no path or remote code."""
    values = json.loads(settings.to_json_string(use_diff=False))
    return {k: v for k, v in values.items() if k not in ("_name_or_path", "auto_map")}


def tokenizer_assets(tokenizer: Tokenizer) -> dict[str, str]:
    try:
        with tempfile.TemporaryDirectory() as folder:
            tokenizer.save_pretrained(folder)
            saved = [path for pattern in _ASSETS for path in sorted(Path(folder).glob(pattern))]
            assets = {p.relative_to(folder).as_posix(): p.read_text("utf-8") for p in saved}
    except Exception as error:  # tokenizers reports a full disk as a bare Exception
        raise ShamanQError(
            f"Cannot write a temporary file: {first_line(error)}. "
            "Free some space, or set TMPDIR to another folder."
        ) from error
    assets["tokenizer.json"] = tokenizer.backend_tokenizer.to_str()
    settings = json.loads(assets["tokenizer_config.json"])
    local = ("_file", "name_or_path", "is_local", "local_files_only", "auto_map")
    kept = {key: value for key, value in settings.items() if not key.endswith(local)}
    return {**assets, "tokenizer_config.json": json.dumps(kept)}


def silence_transformers() -> None:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()


def _unsupported_kind(whole: Config) -> str | None:
    if whole.is_encoder_decoder:
        return "an encoder-decoder"
    config = whole.get_text_config()
    causal = is_built_in(config) or "AutoModelForCausalLM" in getattr(config, "auto_map", {})
    if config is not whole and not (causal and checkpoint.has_a_class_for_its_towers(whole)):
        return f"a multimodal model whose text part cannot stand alone ({whole.model_type})"
    masked = config.model_type in MODEL_FOR_MASKED_LM_MAPPING_NAMES
    if not causal or (masked and not getattr(config, "is_decoder", False)):
        return f"an encoder, or another model that does not predict text ({config.model_type})"
    if (method := checkpoint.quantization_of(whole)) not in (None, *checkpoint.DEQUANTIZED):
        return f"already quantized with {method}, and not in FP8 or MXFP4"
    return None


@contextmanager
def _explained(source: str, part: str) -> Iterator[None]:
    try:
        yield
    except ShamanQError:
        raise
    except Exception as error:  # transformers and its parsers raise every kind
        raise ShamanQError(
            f"Cannot load the {part} of {source}: {_cause(error, source)}"
        ) from error


def _cause(error: BaseException, source: str) -> str:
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
