"""Each family is a function from a config to an Architecture."""

from collections.abc import Callable

from . import deepseek, gemma, gpt2, gpt_oss, granite, lfm2, llama, nemotron_h, qwen3_5
from .architecture import Architecture, Config
from .unsupported import UnsupportedError

FAMILIES: dict[str, Callable[[Config], Architecture]] = {
    "deepseek_v2": deepseek.describe_v2,
    "deepseek_v3": deepseek.describe_v3,
    "gemma3_text": gemma.describe_gemma3,
    "gemma4_text": gemma.describe_gemma4,
    "gemma4_unified_text": gemma.describe_gemma4,
    "glm4_moe": deepseek.describe_glm4_moe,
    "glm4_moe_lite": deepseek.describe_v3,
    "gpt2": gpt2.describe,
    "gpt_oss": gpt_oss.describe,
    "granite": granite.describe,
    "granitemoe": granite.describe_moe,
    "granitemoehybrid": granite.describe_hybrid,
    "granitemoeshared": granite.describe_moe,
    "lfm2": lfm2.describe,
    "lfm2_moe": lfm2.describe_moe,
    "llama": llama.describe,
    "ministral3": llama.describe_ministral3,
    "mistral": llama.describe_mistral,
    "mixtral": llama.describe_mixtral,
    "nemotron_h": nemotron_h.describe,
    "phi3": llama.describe_phi3,
    "qwen2": llama.describe,
    "qwen2_moe": llama.describe_qwen2_moe,
    "qwen3": llama.describe_qwen3,
    "qwen3_5_moe_text": qwen3_5.describe_moe,
    "qwen3_5_text": qwen3_5.describe,
    "qwen3_moe": llama.describe_qwen3_moe,
    "smollm3": llama.describe_smollm3,
}


def describe(config: Config) -> Architecture:
    if config["model_type"] not in FAMILIES:
        raise UnsupportedError(f"the family {config['model_type']}")
    return FAMILIES[config["model_type"]](config)
