"""Forecast, quantize, tune, pack and verify. These names are public, and their modules are not."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .commands.forecast import forecast
    from .commands.pack import pack
    from .commands.quantize import quantize
    from .commands.tune import tune
    from .verification.verifying import verify

__all__ = ["forecast", "pack", "quantize", "tune", "verify"]

_HOMES = {
    "forecast": "commands.forecast",
    "pack": "commands.pack",
    "quantize": "commands.quantize",
    "tune": "commands.tune",
    "verify": "verification.verifying",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `--help` does not wait for torch."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from shamanq_runtime.extras import require_export

    require_export(name)
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
