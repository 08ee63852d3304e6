"""What `shamanq-run` will make of the packed file."""

from shamanq_runtime.engines.native.architecture import UnsupportedError
from shamanq_runtime.engines.native.families import FAMILIES
from shamanq_runtime.engines.selection import DEFAULT_CONTEXT

from ..models.teacher import Config, context_length, portable
from .dimensions import Dimensions

_NATIVE_PROCESS = 110_000_000  # Python, NumPy, the tokenizer and the activations
_TORCH_PROCESS = 700_000_000


def runs_natively(config: Config) -> bool:
    try:
        FAMILIES[config.model_type](portable(config))
    except (KeyError, UnsupportedError):
        return False
    return True


def running_bytes(config: Config, model: Dimensions, file_bytes: int) -> int:
    """With the default context full."""
    context = min(context_length(config) or DEFAULT_CONTEXT, DEFAULT_CONTEXT)
    cached = 2 * context * model.blocks * model.kv_heads * model.head_width
    if runs_natively(config):
        return _NATIVE_PROCESS + file_bytes + 2 * cached
    return _TORCH_PROCESS + file_bytes + 4 * cached
