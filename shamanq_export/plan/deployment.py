"""What `shamanq-run` will make of the packed file."""

from shamanq_runtime.engines.native.cache import bytes_of_context
from shamanq_runtime.engines.native.engine import DEFAULT_KV_BITS
from shamanq_runtime.engines.selection import USUAL_CONTEXT
from shamanq_runtime.families import describe
from shamanq_runtime.families.architecture import UnsupportedError

from ..models.teacher import Config, context_length, portable
from .dimensions import Dimensions

_NATIVE_PROCESS = 110_000_000  # Python, NumPy, the tokenizer and the activations
_TORCH_PROCESS = 700_000_000


def runs_natively(config: Config) -> bool:
    try:
        describe(portable(config))
    except (KeyError, UnsupportedError):
        return False
    return True


def running_bytes(config: Config, model: Dimensions, file_bytes: int) -> int:
    """For one text of the usual length."""
    context = min(context_length(config) or USUAL_CONTEXT, USUAL_CONTEXT)
    if runs_natively(config):
        cache = bytes_of_context(describe(portable(config)), context, DEFAULT_KV_BITS)
        return _NATIVE_PROCESS + file_bytes + cache
    cached = 2 * context * model.blocks * model.kv_heads * model.head_width
    return _TORCH_PROCESS + file_bytes + 4 * cached
