"""Choose the engine for a file and a back end."""

import ctypes
import logging
from importlib.util import find_spec
from pathlib import Path
from typing import get_args

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile
from shamanq_formats.schema import MAX_CONTEXT

from ..extras import require_extra
from .native.architecture import UnsupportedError
from .native.engine import NativeEngine
from .protocol import Backend, Engine

DEFAULT_CONTEXT = 4096


def open_engine(
    file: PackedFile, backend: Backend, threads: int | None, context: int | None
) -> Engine:
    backend = resolve_backend(backend)
    if threads is not None and threads < 1:
        raise ShamanQError("threads must be at least 1.")
    context = _fit_context(file, context)
    purpose = f"--backend {backend}"
    if backend == "cpu":
        try:
            return NativeEngine(file, threads, context)
        except UnsupportedError as reason:
            purpose = f"The native engine lacks {reason}, and the torch engine"
            require_extra("export", purpose, "torch", "transformers")
            logging.getLogger("shamanq").warning("%s takes over, with the same kernels.", purpose)
    require_extra("gpu" if backend == "triton" else "export", purpose, "torch", "transformers")
    from .torch.engine import open_torch_engine

    return open_torch_engine(file, backend, threads, context)


def resolve_backend(backend: Backend) -> Backend:
    if backend not in get_args(Backend):
        raise ShamanQError(f"backend must be one of {', '.join(get_args(Backend))}.")
    if backend != "auto":
        return backend
    return "triton" if _has_gpu() else "cpu"


def trained_context(file: PackedFile) -> int:
    config = file.manifest.config
    return int(config.get("max_position_embeddings") or config.get("n_positions") or MAX_CONTEXT)


def _fit_context(file: PackedFile, wanted: int | None) -> int:
    limit = trained_context(file)
    if wanted is None:
        return min(limit, DEFAULT_CONTEXT)
    if not 1 <= wanted <= limit:
        raise ShamanQError(f"The context must be from 1 to this model's {limit:,}, not {wanted:,}.")
    return wanted


def _has_gpu() -> bool:
    """Look for a driver first: importing torch only to hear "no" takes seconds."""
    if not all(find_spec(module) for module in ("torch", "triton", "transformers")):
        return False
    if not Path("/dev/kfd").exists():
        try:
            ctypes.CDLL("libcuda.so.1")
        except OSError:
            return False
    import torch

    return torch.cuda.is_available()
