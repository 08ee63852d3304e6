"""Each family is a function from a config to an Architecture."""

from collections.abc import Callable

from . import gemma, gpt2, granite, llama, qwen3_5
from .architecture import Architecture, Config, UnsupportedError

FAMILIES: dict[str, Callable[[Config], Architecture]] = {
    "gemma3_text": gemma.describe_gemma3,
    "gemma4_text": gemma.describe_gemma4,
    "gemma4_unified_text": gemma.describe_gemma4,
    "gpt2": gpt2.describe,
    "granite": granite.describe,
    "granitemoehybrid": granite.describe_granite4,
    "llama": llama.describe,
    "ministral3": llama.describe_ministral3,
    "mistral": llama.describe_mistral,
    "mixtral": llama.describe_mixtral,
    "phi3": llama.describe_phi3,
    "qwen2": llama.describe,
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
