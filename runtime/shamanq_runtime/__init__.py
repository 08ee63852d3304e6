"""Run .sqpk models. The names here are public; the modules behind them are not."""

from .loading import load, load_transformers
from .model import Completion, Model, Piece

__all__ = ["Completion", "Model", "Piece", "load", "load_transformers"]
