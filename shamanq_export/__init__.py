"""Forecast, quantize, tune, pack and verify. These names are public, and their modules are not."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api.forecast import forecast
    from .api.pack import pack
    from .api.quantize import quantize
    from .api.tune import tune
    from .api.verify import verify

__all__ = ["forecast", "pack", "quantize", "tune", "verify"]


def __getattr__(name: str) -> Any:
    """Import a public function on first use, so that `--help` does not wait for torch."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from shamanq_runtime.extras import require_export

    require_export(name)
    return getattr(import_module(f".api.{name}", __name__), name)
