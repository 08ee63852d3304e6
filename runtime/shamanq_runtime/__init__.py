"""Run .sqpk models. The names here are public; the modules behind them are not."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from .loading import load, load_tokenizer
from .model import Model
from .results import Completion, Embeddings, Logprob, Piece, ToolCall, ToolCallDelta

if TYPE_CHECKING:
    from .loading import load_transformers

__all__ = [
    "Completion",
    "Embeddings",
    "Logprob",
    "Model",
    "Piece",
    "ToolCall",
    "ToolCallDelta",
    "load",
    "load_tokenizer",
    "load_transformers",
]


def __getattr__(name: str) -> object:
    """Import `load_transformers` on first use, and register our quantizer with transformers.

    Nothing else in this package then has to import torch.
    """
    if name != "load_transformers":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if find_spec("torch") and find_spec("transformers"):
        import_module(".transformers_quantizer", __name__)
    return import_module(".loading", __name__).load_transformers
