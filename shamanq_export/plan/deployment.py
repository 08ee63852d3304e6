"""What `shamanq-run` will need to run the packed file."""

from shamanq_runtime.engines.native.cache import bytes_of_context
from shamanq_runtime.engines.native.engine import DEFAULT_KV_BITS
from shamanq_runtime.engines.selection import USUAL_CONTEXT
from shamanq_runtime.families import describe
from shamanq_runtime.families.architecture import UnsupportedError

from ..model.origin import Config, context_length, portable
from .dimensions import Dimensions

_NATIVE_PROCESS_BYTES = 110_000_000  # Python, NumPy, the tokenizer and the activations
_TORCH_PROCESS_BYTES = 700_000_000


def runs_natively(config: Config) -> bool:
    """Say whether the C engine can run the model, so that it needs no torch."""
    try:
        describe(portable(config))
    except (KeyError, UnsupportedError):
        return False
    return True


def running_bytes(config: Config, model: Dimensions, file_bytes: int) -> int:
    """Return the memory that decoding one text of the usual length takes."""
    context = min(context_length(config) or USUAL_CONTEXT, USUAL_CONTEXT)
    if runs_natively(config):
        cache = bytes_of_context(describe(portable(config)), context, DEFAULT_KV_BITS)
        return _NATIVE_PROCESS_BYTES + file_bytes + cache
    cached_values = 2 * context * model.blocks * model.kv_heads * model.head_width
    return _TORCH_PROCESS_BYTES + file_bytes + 4 * cached_values
