"""Choose the engine for a file and a back end."""

import ctypes
import logging
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar, get_args

from shamanq_formats import FormatError, ShamanQError
from shamanq_formats.errors import first_line
from shamanq_formats.reader import PackedFile
from shamanq_formats.schema import MAX_CONTEXT
from shamanq_formats.sizes import format_size

from ..extras import require_extra
from ..families.architecture import Architecture
from ..families.rope import stretched_context, switch_of
from ..families.unsupported import UnsupportedError
from ..machine import total_memory
from ..pooling import POOLING_ASSET
from .native.cache import bytes_of_context
from .native.engine import DEFAULT_KV_BITS, NativeEngine, architecture_of, blaming_the_file
from .native.expert_file import expert_cache_bytes
from .protocol import Backend, Engine
from .switching import SwitchingEngine

USUAL_CONTEXT = 4096
_LONGEST_DEFAULT = 32768
_SHARE_OF_MEMORY = 0.25  # that the default context's cache may take

_Made = TypeVar("_Made")
_log = logging.getLogger("shamanq")


def open_engine(
    file: PackedFile,
    backend: Backend,
    threads: int | None,
    context: int | None,
    kv_bits: int | None = None,
    *,
    exact: bool = False,
) -> Engine:
    """Open the best engine. `exact` turns off the native one's shortcuts and its 8-bit cache."""
    engine = _open(file, backend, threads, context, kv_bits, exact=exact)
    config = file.manifest.config
    switch = switch_of(config)
    if switch is None or engine.context <= switch:
        return engine
    reruns = config["model_type"].startswith("phi") and "longrope" in str(config)
    return SwitchingEngine(engine, switch, reruns=reruns)


def expected_cache(
    file: PackedFile, backend: Backend, context: int | None, kv_bits: int | None
) -> tuple[int, int]:
    """Return the context that an engine would get, and about how many bytes its KV cache takes."""
    limit = _checked_limit(file, context)
    is_native = resolve_backend(backend) == "cpu"
    usual = context or min(limit, USUAL_CONTEXT)
    try:
        plan = architecture_of(file)
    except UnsupportedError:
        return usual, 0
    if is_native:
        bits = kv_bits or DEFAULT_KV_BITS
        length = context or _default_context(plan, limit, bits)
    else:
        bits = 16
        length = usual
    with blaming_the_file():
        return length, bytes_of_context(plan, length, bits)


def _checked_limit(file: PackedFile, context: int | None) -> int:
    limit = trained_context(file)
    if context is not None and not 1 <= context <= limit:
        raise ShamanQError(
            f"The context must be from 1 to this model's {limit:,}, not {context:,}."
        )
    return limit


def _open(
    file: PackedFile,
    backend: Backend,
    threads: int | None,
    context: int | None,
    kv_bits: int | None,
    *,
    exact: bool,
) -> Engine:
    wanted = resolve_backend(backend)
    if threads is not None and threads < 1:
        raise ShamanQError("threads must be at least 1.")
    if kv_bits not in (None, 8, 16):
        raise ShamanQError(f"kv_bits must be 8 or 16, not {kv_bits!r}.")
    limit = _checked_limit(file, context)
    engine: Engine | None = None
    torch_context = context or min(limit, USUAL_CONTEXT)
    if wanted != "cpu":
        open_wanted = partial(_on_torch, file, wanted, threads, torch_context)
        if backend == "auto":
            engine = checked_on_gpu(partial(open_wanted, checks=True))
        else:
            engine = open_wanted()
    if engine is None:
        try:
            bits = kv_bits or (16 if exact else DEFAULT_KV_BITS)
            plan = architecture_of(file)
            length = context or _default_context(plan, limit, bits)
            for_experts = _memory_for_experts(file, plan, length, bits)
            return NativeEngine(
                file, threads, length, bits, exact=exact, expert_cache_bytes=for_experts
            )
        except UnsupportedError as reason:
            _hand_over(f"The native engine lacks {reason}")
    if kv_bits == 8:
        _log.warning("Only the native engine has an 8-bit cache; this one keeps its full width.")
    return engine or _on_torch(file, "cpu", threads, torch_context)


def _memory_for_experts(
    file: PackedFile, plan: Architecture, context: int, kv_bits: int
) -> int | None:
    with blaming_the_file():
        beside_the_file = bytes_of_context(plan, context, kv_bits) + plan.expanded_bytes
    size = expert_cache_bytes(file, beside_the_file)
    if size is not None:
        _log.warning(
            "The file is larger than the free memory, so its experts are read from disk. %s of "
            "them stay in memory, and more with a lower --context.",
            format_size(size),
        )
    return size


def _on_torch(
    file: PackedFile, backend: Backend, threads: int | None, context: int, *, checks: bool = False
) -> Engine:
    engine: Engine | None = None
    if backend == "triton":
        require_extra("gpu", "--backend triton", "torch", "triton")
        from .gpu.device import Device
        from .gpu.engine import GpuEngine

        try:
            if POOLING_ASSET in file.assets:
                raise UnsupportedError("embeddings")
            device = Device.here()
            engine = GpuEngine(file, device, context)
            if device.device.type == "cuda":  # the interpreter compiles nothing
                engine.warm_up()
        except UnsupportedError as reason:
            _hand_over(f"The GPU engine lacks {reason}")
    if engine is None:
        require_extra("export", f"--backend {backend}", "torch", "transformers")
        from .torch.engine import open_torch_engine

        engine = open_torch_engine(file, backend, threads, context)
    if checks:
        from .gpu.self_test import check_step

        check_step(engine, file.manifest.vocabulary)
    return engine


def _hand_over(reason: str) -> None:
    require_extra("export", f"{reason}, and the torch engine", "torch", "transformers")
    _log.warning("%s, and the torch engine takes over, with the same kernels.", reason)


def checked_on_gpu(make: Callable[[], _Made]) -> _Made | None:
    """Return `make()` if the GPU passes its self-test. Otherwise warn, and return None."""
    try:
        from .gpu.device import Device
        from .gpu.self_test import check_products

        check_products(Device.here())
        return make()
    except FormatError:
        raise
    except Exception as error:  # a driver or a compiler can fail in any way
        _log.warning(
            "The GPU failed its self-test: %s. The CPU takes over. (Triton needs a C compiler "
            "and Python.h; --backend triton shows the whole error.)",
            first_line(error),
        )
        return None


def resolve_backend(backend: Backend) -> Backend:
    if backend not in get_args(Backend):
        raise ShamanQError(f"backend must be one of {', '.join(get_args(Backend))}.")
    if backend != "auto":
        return backend
    return "triton" if _has_gpu() else "cpu"


def trusted_backend(backend: Backend) -> Backend:
    """Like `resolve_backend`, but a GPU that `auto` finds must pass its self-test."""
    resolved = resolve_backend(backend)
    if backend == "auto" and resolved == "triton":
        return resolved if checked_on_gpu(lambda: True) else "cpu"
    return resolved


def trained_context(file: PackedFile) -> int:
    config = file.manifest.config
    if not config.get("max_position_embeddings"):
        return int(config.get("n_positions") or MAX_CONTEXT)
    with blaming_the_file():
        return min(stretched_context(config), MAX_CONTEXT)


def _default_context(plan: Architecture, limit: int, kv_bits: int) -> int:
    context = _LONGEST_DEFAULT
    allowed = _SHARE_OF_MEMORY * total_memory()
    with blaming_the_file():
        while context > USUAL_CONTEXT and bytes_of_context(plan, context, kv_bits) > allowed:
            context //= 2
    return min(context, limit)


def _has_gpu() -> bool:
    """Look for a driver first: importing torch only to hear "no" takes seconds."""
    if not all(find_spec(module) for module in ("torch", "triton")):
        return False
    if not Path("/dev/kfd").exists():
        try:
            ctypes.CDLL("libcuda.so.1")
        except OSError:
            return False
    import torch

    return torch.cuda.is_available()
