"""The machine that a plan is for: this one as it is now, or one that the user describes."""

import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal, get_args

import psutil
import torch

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line
from shamanq_formats.sizes import format_size, parse_size

from ..fitting.encoders import encoding_rate

Precision = Literal["auto", "fp32", "bf16"]

_USABLE = 0.9  # of free memory: allocators need slack, and other programs grow
_CGROUPS = (
    ("memory.max", "memory.current", "memory.stat", "file"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat", "cache"),
)


@dataclass(frozen=True, slots=True)
class Rates:
    """What a large matrix product reaches, in operations a second, and memory, in bytes."""

    fp32: float
    bf16: float
    bandwidth: float
    encoding: float  # weights a second, into filtered signs


# For a GPU that is only described: about two thirds of its maker's figures. The encoder has
# never run on one, and is taken to need as long for a weight as a million FP32 operations.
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
    host_memory: int | None  # likewise; None where the device works in the host's memory
    dtype: torch.dtype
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
    device: torch.device, precision: Precision, max_memory: int | None, processes: int, sharers: int
) -> Machine:
    """`sharers` of the processes divide this host's memory."""
    host = int(_USABLE * _free_host_memory(sharers) / sharers)
    own_memory = device.type not in ("cpu", "mps")
    free = int(_USABLE * free_memory(device)) if own_memory else host
    dtype = _dtype_for(precision, _is_good_at_bf16(device))
    return Machine(
        device=str(device),
        description=describe(device),
        processes=processes,
        device_memory=max_memory or free,
        host_memory=host if own_memory else None,
        dtype=dtype,
        rates=_measured_rates(device, dtype),
    )


def described_machine(text: str, precision: Precision, max_memory: int | None) -> Machine:
    """From gpu=24GB,gpus=1,host=64GB. With no GPU, its processor is taken to be like this one."""
    pairs = [part.lower().partition("=") for part in text.split(",")]
    given = {key.strip(): value.strip() for key, _, value in pairs}
    gpus = given.get("gpus", "1" if "gpu" in given else "0")
    if not (
        len(given) == len(pairs)
        and given.keys() <= {"gpu", "gpus", "host"}
        and given.keys() & {"gpu", "host"}
        and gpus.isdecimal()
        and bool(int(gpus)) == ("gpu" in given)
    ):
        raise ShamanQError(f"--plan-for takes the form gpu=24GB,gpus=1,host=64GB, not {text!r}.")
    host = int(_USABLE * parse_size(given["host"])) if "host" in given else _free_host_memory(1)
    if "gpu" not in given:
        return this_machine(torch.device("cpu"), precision, max_memory or host, 1, 1)
    memory = parse_size(given["gpu"])
    card, rates = next((card, rates) for least, card, rates in _CARDS if memory >= least)
    return Machine(
        device="cuda",
        description=f"{gpus} × {format_size(memory)}, taken to be as fast as {card}",
        processes=int(gpus),
        device_memory=max_memory or int(_USABLE * memory),
        host_memory=host // int(gpus),
        dtype=_dtype_for(precision, good_at_bf16=True),
        rates=rates,
    )


def describe(device: torch.device) -> str:
    if device.type == "cuda":
        return str(torch.cuda.get_device_name(device))
    return f"{torch.get_num_threads()} threads" if device.type == "cpu" else device.type.upper()


def free_memory(device: torch.device) -> int:
    """With what this process holds already, since a plan counts that too."""
    if device.type == "cuda":
        return int(torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device))
    return _free_host_memory(1)


def unusable_gpu() -> str | None:
    """A warning, if the machine has a GPU that this build of torch cannot use."""
    if torch.cuda.is_available() or "CUDA_VISIBLE_DEVICES" in os.environ:
        return None
    if not (name := _nvidia_gpu() or ("an AMD GPU" if Path("/dev/kfd").exists() else None)):
        return None
    return (
        f"This machine has {name}, which torch {torch.__version__} cannot use, so the run takes "
        "the far slower CPU. Install a build of torch for that GPU and its driver."
    )


@contextmanager
def out_of_memory_explained(way_out: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        on_host = isinstance(error, MemoryError) or "can't allocate memory" in str(error)
        if not (
            on_host
            or "out of memory" in str(error).lower()
            or isinstance(error, torch.OutOfMemoryError)
        ):
            raise
        raise ShamanQError(
            f"The {'host' if on_host else 'device'} ran out of memory. {way_out}"
        ) from error


def _nvidia_gpu() -> str | None:
    if not (program := shutil.which("nvidia-smi")):
        return None
    command = [program, "--query-gpu=name", "--format=csv,noheader"]
    try:
        found = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True)
    except (OSError, subprocess.SubprocessError):
        return None
    return found.stdout.partition("\n")[0].strip() or None


def _free_host_memory(sharers: int, root: Path = Path("/sys/fs/cgroup")) -> int:
    free = [int(psutil.virtual_memory().available)]
    for *files, cached in _CGROUPS:
        try:
            limit, used, statistics = ((root / name).read_text() for name in files)
            pages = dict(line.split() for line in statistics.splitlines())
            free.append(int(limit) - int(used) + int(pages.get(cached, 0)))
        except (OSError, ValueError):  # no such group, or one with no limit
            continue
    return min(free) + sharers * int(psutil.Process().memory_info().rss)


def _dtype_for(precision: Precision, good_at_bf16: bool) -> torch.dtype:
    if precision not in get_args(Precision):
        raise ShamanQError(f"precision must be one of {', '.join(get_args(Precision))}.")
    low = precision == "bf16" or (precision == "auto" and good_at_bf16)
    return torch.bfloat16 if low else torch.float32


def _is_good_at_bf16(device: torch.device) -> bool:
    """With instructions for it. Where it is emulated, it is slower than FP32."""
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    if device.type != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    is_x86 = torch.cpu._is_avx2_supported()
    return bool(torch.ops.mkldnn._is_mkldnn_bf16_supported()) and (
        not is_x86 or bool(torch.cpu._is_avx512_bf16_supported())
    )


@cache
def _measured_rates(device: torch.device, dtype: torch.dtype) -> Rates:
    size = 4096 if device.type == "cuda" else 768

    def best_seconds(matrix: torch.Tensor, *, product: bool) -> float:
        times = []
        for _ in range(4):
            started = time.perf_counter()
            float((matrix @ matrix if product else matrix.add_(1))[0, 0])
            times.append(time.perf_counter() - started)
        return min(times)

    ones = torch.ones(size, size, device=device)
    fp32, low = (2 * size**3 / best_seconds(m, product=True) for m in (ones, ones.to(dtype)))
    large = torch.ones(4096, 4096, device=device)
    bandwidth = 2 * large.nbytes / best_seconds(large, product=False)
    return Rates(fp32, low, bandwidth, encoding_rate(device))
