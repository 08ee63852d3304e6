"""The facts about this installation that a bug report needs."""

import platform
from importlib.metadata import distributions
from typing import Any

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line
from shamanq_formats.manifest import FORMAT_VERSION

from .engines.selection import resolve_backend
from .extras import require_extra
from .kernels.cpu.runner import Runner, instruction_sets
from .machine import processor_name, total_memory, usable_threads

_PACKAGES = "shamanq", "numpy", "tokenizers", "llguidance", "torch", "triton", "transformers"


def installation() -> dict[str, Any]:
    backends = {}
    for name, check in ("cpu", _cpu), ("triton", _triton), ("reference", _reference):
        try:
            backends[name] = {"available": True, "detail": check()}
        except Exception as error:  # a broken installation can fail in any way
            backends[name] = {"available": False, "detail": first_line(error)}
    versions = {
        name: next((package.version for package in distributions(name=name)), None)
        for name in _PACKAGES
    }
    return {
        "versions": {"python": platform.python_version(), **versions},
        "format_version": FORMAT_VERSION,
        "system": platform.platform(),
        "processor": processor_name() or platform.machine(),
        "threads": usable_threads(),
        "memory_bytes": total_memory(),
        "backends": backends,
        "default_backend": resolve_backend("auto") if backends["triton"]["available"] else "cpu",
    }


def _cpu() -> str:
    return f"it runs {Runner(1).instruction_set}, of {', '.join(instruction_sets())}"


def _triton() -> str:
    if platform.system() != "Linux":
        raise ShamanQError("Triton runs only on Linux.")
    require_extra("gpu", "It", "torch", "triton")
    from .engines.gpu.device import Device
    from .engines.gpu.self_test import check_products

    device = Device.here()
    check_products(device)
    return f"{device.target} passes the self-test"


def _reference() -> str:
    require_extra("export", "It", "torch", "transformers")
    import torch

    return f"plain torch on {torch.get_num_threads()} threads"
