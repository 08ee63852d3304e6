"""The machine that a plan is for: this one as it is now, or one that the user describes."""

import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Literal, get_args

import psutil
import torch

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line
from shamanq_formats.sizes import format_size, parse_size
from shamanq_runtime.machine import memory_left_under_limits

from ..trellis.encoder import encoding_rate

Precision = Literal["auto", "fp32", "bf16"]

_USABLE_SHARE = 0.9  # of free memory: allocators need slack, and other programs grow


@dataclass(frozen=True, slots=True)
class Rates:
    fp32: float  # operations a second, in a large matrix product
    bf16: float
    bandwidth: float  # bytes a second, of the device's memory
    encoding: float  # weights a second, into filtered signs


# For a GPU that is only described: the least memory at which we take it for this card, and about
# two thirds of the maker's figures. The encoder has never run on a GPU. We assume that a weight
# takes it as long as a million FP32 operations.
_CARDS = (
    (64e9, "an H100", Rates(45e12, 650e12, 2.2e12, 45e6)),
    (36e9, "an A100", Rates(17e12, 210e12, 1.0e12, 17e6)),
    (0, "an RTX 4090", Rates(50e12, 110e12, 0.7e12, 50e6)),
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Machine:
    device: str  # as torch names it
    description: str
    processes: int
    device_memory: int  # that each process may plan with
    uncapped_memory: int  # what that would be without --max-memory
    host_memory: int | None  # of each process; None where the device works in the host's memory
    dtype: torch.dtype  # of the passes through the blocks
    rates: Rates

    @property
    def kind(self) -> str:
        return self.device.partition(":")[0]


def pick_device(name: str | None) -> torch.device:
    if name in (None, "auto"):
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ShamanQError(
            f"Cannot use device {name!r}: {first_line(error)}. Try --device cpu."
        ) from error


def this_machine(
    device: torch.device,
    precision: Precision,
    max_memory: int | None,
    *,
    processes: int = 1,
    local_processes: int = 1,
) -> Machine:
    """Measure this machine. Of the run's `processes`, `local_processes` share its host memory."""
    host = int(_USABLE_SHARE * _free_host_memory(local_processes) / local_processes)
    has_own_memory = device.type not in ("cpu", "mps")
    free = int(_USABLE_SHARE * free_memory(device)) if has_own_memory else host
    dtype = _dtype_for(precision, _is_good_at_bf16(device))
    return Machine(
        device=str(device),
        description=describe(device),
        processes=processes,
        device_memory=max_memory or free,
        uncapped_memory=free,
        host_memory=host if has_own_memory else None,
        dtype=dtype,
        rates=_measured_rates(device, dtype),
    )


def described_machine(text: str, precision: Precision, max_memory: int | None) -> Machine:
    """Read a machine such as gpu=24GB,gpus=1,host=64GB. One with no GPU has our processor."""
    pairs = [part.lower().partition("=") for part in text.split(",")]
    values = {key.strip(): value.strip() for key, _, value in pairs}
    has_gpu = "gpu" in values
    gpus = values.get("gpus", "1" if has_gpu else "0")
    has_known_keys = len(values) == len(pairs) and values.keys() <= {"gpu", "gpus", "host"}
    has_memory = has_gpu or "host" in values
    has_fitting_count = gpus.isdecimal() and (int(gpus) > 0) == has_gpu
    if not (has_known_keys and has_memory and has_fitting_count):
        raise ShamanQError(f"--plan-for takes the form gpu=24GB,gpus=1,host=64GB, not {text!r}.")
    if "host" in values:
        host = int(_USABLE_SHARE * parse_size(values["host"]))
    else:
        host = _free_host_memory(1)
    if not has_gpu:
        machine = this_machine(torch.device("cpu"), precision, max_memory or host)
        return replace(machine, uncapped_memory=host)
    memory = parse_size(values["gpu"])
    card, rates = next((card, rates) for least, card, rates in _CARDS if memory >= least)
    return Machine(
        device="cuda",
        description=f"{gpus} × {format_size(memory)}, taken to be as fast as {card}",
        processes=int(gpus),
        device_memory=max_memory or int(_USABLE_SHARE * memory),
        uncapped_memory=int(_USABLE_SHARE * memory),
        host_memory=host // int(gpus),
        dtype=_dtype_for(precision, is_good_at_bf16=True),
        rates=rates,
    )


def describe(device: torch.device) -> str:
    if device.type == "cuda":
        return str(torch.cuda.get_device_name(device))
    return f"{torch.get_num_threads()} threads" if device.type == "cpu" else device.type.upper()


def free_memory(device: torch.device) -> int:
    """Return the free memory plus what this process holds already, since a plan counts that too."""
    if device.type == "cuda":
        return int(torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device))
    return _free_host_memory(1)


def unusable_gpu_warning() -> str | None:
    """Return a warning if the machine has a GPU that this build of torch cannot use."""
    if torch.cuda.is_available() or "CUDA_VISIBLE_DEVICES" in os.environ:
        return None
    name = _nvidia_gpu() or ("an AMD GPU" if Path("/dev/kfd").exists() else None)
    if not name:
        return None
    return (
        f"This machine has {name}, which torch {torch.__version__} cannot use, so the run takes "
        "the far slower CPU. Install a build of torch for that GPU and its driver."
    )


@contextmanager
def out_of_memory_explained(way_out: str) -> Iterator[None]:
    """Turn the many ways in which torch runs out of memory into one line."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        on_host = isinstance(error, MemoryError) or "can't allocate memory" in str(error)
        on_device = (
            isinstance(error, torch.OutOfMemoryError) or "out of memory" in str(error).lower()
        )
        if not (on_host or on_device):
            raise
        place = "host" if on_host else "device"
        raise ShamanQError(f"The {place} ran out of memory. {way_out}") from error


def _nvidia_gpu() -> str | None:
    program = shutil.which("nvidia-smi")
    if not program:
        return None
    command = [program, "--query-gpu=name", "--format=csv,noheader"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True)
    except (OSError, subprocess.SubprocessError):
        return None
    return answer.stdout.partition("\n")[0].strip() or None


def _free_host_memory(local_processes: int) -> int:
    """Return the free memory plus what the run's processes hold already."""
    free = int(psutil.virtual_memory().available)
    under_limits = memory_left_under_limits()
    if under_limits is not None:
        free = min(free, under_limits)
    return free + local_processes * int(psutil.Process().memory_info().rss)


def _dtype_for(precision: Precision, is_good_at_bf16: bool) -> torch.dtype:
    if precision not in get_args(Precision):
        raise ShamanQError(f"precision must be one of {', '.join(get_args(Precision))}.")
    takes_bf16 = precision == "bf16" or (precision == "auto" and is_good_at_bf16)
    return torch.bfloat16 if takes_bf16 else torch.float32


def _is_good_at_bf16(device: torch.device) -> bool:
    """Say whether the device has BF16 instructions. Emulated BF16 is slower than FP32."""
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    if device.type != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    if not torch.ops.mkldnn._is_mkldnn_bf16_supported():
        return False
    is_x86 = torch.cpu._is_avx2_supported()
    return not is_x86 or bool(torch.cpu._is_avx512_bf16_supported())


@cache
def _measured_rates(device: torch.device, dtype: torch.dtype) -> Rates:
    size = 4096 if device.type == "cuda" else 768
    wide = torch.ones(size, size, device=device)
    narrow = wide.to(dtype)
    large = torch.ones(4096, 4096, device=device)
    return Rates(
        fp32=2 * size**3 / _best_seconds(lambda: wide @ wide),
        bf16=2 * size**3 / _best_seconds(lambda: narrow @ narrow),
        bandwidth=2 * large.nbytes / _best_seconds(lambda: large.add_(1)),
        encoding=encoding_rate(device),
    )


def _best_seconds(compute: Callable[[], torch.Tensor]) -> float:
    seconds = []
    for _ in range(4):
        started = time.perf_counter()
        float(compute()[0, 0])  # waits for the device
        seconds.append(time.perf_counter() - started)
    return min(seconds)
