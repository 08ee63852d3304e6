"""Each family is a function from a config to an Architecture."""

from collections.abc import Callable

from . import gemma3, gpt2, llama
from .architecture import Architecture, Config, UnsupportedError

FAMILIES: dict[str, Callable[[Config], Architecture]] = {
    "gemma3_text": gemma3.describe,
    "gpt2": gpt2.describe,
    "llama": llama.describe,
    "mistral": llama.describe_mistral,
    "phi3": llama.describe_phi3,
    "qwen2": llama.describe,
    "qwen3": llama.describe_qwen3,
}


def describe(config: Config) -> Architecture:
    if config["model_type"] not in FAMILIES:
        raise UnsupportedError(f"the family {config['model_type']}")
    return FAMILIES[config["model_type"]](config)
