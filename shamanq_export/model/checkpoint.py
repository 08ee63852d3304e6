"""Checkpoints as people have them: multimodal, with an adapter, or in 8 or 4 bits."""

import copy
import json
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import snapshot_download
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText
from transformers.models.auto.modeling_auto import MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES
from transformers.utils.peft_utils import find_adapter_config_file

from shamanq_formats import ShamanQError
from shamanq_runtime.engines.torch.hollow import hollow_parameters

DEQUANTIZED = ("fp8", "mxfp4")

# Text models that have no class for predicting text alone, and the families that equal them. They
# differ only in a RoPE with three axes, which all have the same position where there is no image.
_TEXT_ONLY_TWINS = {
    "qwen2_vl_text": "qwen2",
    "qwen2_5_vl_text": "qwen2",
    "qwen3_vl_text": "qwen3",
    "qwen3_vl_moe_text": "qwen3_moe",
}

# Parts that do not change the next token's logits: other towers, draft heads and value heads.
_OTHER_TOWERS = r"vision|visual|audio|multi_modal|(^|\.)(mtp(_layers|_block)?|v_head)\."
# Config keys that count the draft blocks, which follow the model's own under the same names.
_DRAFT_BLOCK_COUNTS = "num_nextn_predict_layers", "num_mtp_layers", "mtp_num_hidden_layers"
_HARMLESS = re.compile(
    rf"{_OTHER_TOWERS}|inv_freq|position_ids|masked_bias|(attn|attention)\.bias$"
    r"|\.(activation|input|k|v|kv)_scale$"  # of activations, which we do not round
)


def text_config(config: Any) -> Any:
    """Return the config of what is quantized: the text part of the model, in full precision."""
    text = copy.deepcopy(config.get_text_config())
    if is_multimodal(config):
        text.dtype = text.dtype or config.dtype
        is_tied_outside = getattr(config, "tie_word_embeddings", False)
        text.tie_word_embeddings = is_tied_outside or getattr(text, "tie_word_embeddings", False)
    vars(text).pop("quantization_config", None)
    return _text_only_twin(text) if text.model_type in _TEXT_ONLY_TWINS else text


def _text_only_twin(text: Any) -> Any:
    settings = text.to_dict()
    twin = _TEXT_ONLY_TWINS[settings.pop("model_type")]
    rope = settings["rope_parameters"]
    settings["rope_parameters"] = {
        key: value for key, value in rope.items() if "mrope" not in f"{key} {value}"
    }
    if twin == "qwen3_moe":
        settings["norm_topk_prob"] = True  # Qwen3-VL's router has no such switch
    return AutoConfig.for_model(twin, **settings)


def is_multimodal(config: Any) -> bool:
    return config.get_text_config() is not config


def has_multimodal_class(config: Any) -> bool:
    """Say whether transformers can load the model with all of its towers."""
    return config.model_type in MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES


def quantization_of(config: Any) -> str | None:
    """Return the method that a checkpoint is already quantized with, if any."""
    settings = getattr(config, "quantization_config", None)
    settings = settings or getattr(config.get_text_config(), "quantization_config", None)
    return str(settings.get("quant_method", "bitsandbytes")) if settings else None


def adapter_of(name: str, revision: str | None) -> Path | None:
    """Return the folder of a model's adapter, if it has one. One on the Hub is downloaded."""
    if Path(name).is_dir():
        return Path(name) if Path(name, "adapter_config.json").is_file() else None
    return _hub_adapter(name, revision)


@cache
def _hub_adapter(name: str, revision: str | None) -> Path | None:
    if find_adapter_config_file(name, revision=revision) is None:
        return None
    return Path(snapshot_download(name, revision=revision))


def base_of(adapter: Path) -> str:
    """Return an adapter's base model: the weights beside it, or else the model that it names."""
    if (adapter / "config.json").exists() and has_weights(adapter):
        return str(adapter)
    name = json.loads((adapter / "adapter_config.json").read_bytes()).get("base_model_name_or_path")
    if not name:
        raise ShamanQError(
            f"The adapter in {adapter} names no base model. Set base_model_name_or_path in its "
            "adapter_config.json, or put the base model's files beside it."
        )
    return str(name)


def has_weights(folder: Path) -> bool:
    patterns = "model*.safetensors", "pytorch_model*.bin"
    return any(path for pattern in patterns for path in folder.glob(pattern))


def load_whole(source: str, config: Any, options: Mapping[str, Any]) -> Any:
    """Load a checkpoint with all its towers and no adapter. Refuse missing or unused tensors."""
    config = copy.deepcopy(config)
    if quantization_of(config):
        config.quantization_config = {**config.quantization_config, "dequantize": True}
    kind: Any = AutoModelForImageTextToText if is_multimodal(config) else AutoModelForCausalLM
    with _without_adapter(source) as plain:
        model, report = kind.from_pretrained(
            plain, config=config, dtype="auto", output_loading_info=True, **options
        )
    missing = sorted(key for key in report["missing_keys"] if not re.search(_OTHER_TOWERS, key))
    if missing:
        raise ShamanQError(f"{source} lacks weights such as {missing[0]}. Download it again.")
    unused = [key for key in report["unexpected_keys"] if not _HARMLESS.search(key)]
    _refuse_unused(source, [key for key in unused if not _is_of_a_draft_block(key, config)])
    vars(model.config).pop("quantization_config", None)
    return model


def merge_adapter(model: Any, adapter: Path) -> Any:
    import peft

    settings = peft.PeftConfig.from_pretrained(str(adapter))
    if settings.is_prompt_learning:
        raise ShamanQError(f"The adapter in {adapter} is a learned prompt, which cannot be merged.")
    wrapped = peft.get_peft_model(model, settings)
    weights = peft.load_peft_weights(str(adapter), device="cpu")
    report = peft.set_peft_model_state_dict(wrapped, weights)
    _refuse_unused(str(adapter), report.unexpected_keys)
    return wrapped.merge_and_unload()


def text_model_of(whole: Any, config: Any) -> Any:
    """Return the decoder and the head, in the class that a text-only checkpoint would load as."""
    model = meta_model(config)
    decoder = whole.get_decoder()
    decoder = getattr(decoder, "base_model", decoder)
    model.base_model.load_state_dict(decoder.state_dict(), assign=True)
    model.get_output_embeddings().load_state_dict(
        whole.get_output_embeddings().state_dict(), assign=True
    )
    if whole.get_output_embeddings().weight is whole.get_input_embeddings().weight:
        model.get_output_embeddings().weight = model.get_input_embeddings().weight
    model.generation_config = whole.generation_config
    return model


def meta_model(config: Any, trusted: bool = False) -> Any:
    """Build a model whose parameters are on the meta device. Buffers, such as RoPE's, are real."""
    with hollow_parameters():
        return AutoModelForCausalLM.from_config(
            copy.deepcopy(config), dtype=torch.float32, trust_remote_code=trusted
        )


def _is_of_a_draft_block(key: str, config: Any) -> bool:
    """Say whether a tensor belongs to a block that the config declares for predicting ahead."""
    text = config.get_text_config()
    block = re.search(r"(?:^|\.)layers\.(\d+)\.", key)
    drafts = max(getattr(text, name, None) or 0 for name in _DRAFT_BLOCK_COUNTS)
    return block is not None and 0 <= int(block[1]) - text.num_hidden_layers < drafts


def _refuse_unused(source: str, names: list[str]) -> None:
    if names:
        raise ShamanQError(
            f"{source} holds {len(names)} tensors that its config has no place for, such as "
            f"{min(names)}. Without them it would be another model. Correct the config, or "
            "remove them."
        )


@contextmanager
def _without_adapter(source: str) -> Iterator[str]:
    """Hide an adapter that lies beside the weights: transformers would load it without merging."""
    if not Path(source, "adapter_config.json").exists():
        yield source
        return
    with tempfile.TemporaryDirectory() as folder:
        for path in Path(source).iterdir():
            if not path.name.startswith("adapter_"):
                Path(folder, path.name).symlink_to(path.resolve())
        yield folder
