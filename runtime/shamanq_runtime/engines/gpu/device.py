"""The GPU, or the interpreter that stands in for one, and how tensors get there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import triton
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.dtypes import Array

from ...kernels.reference import tensor_of


@dataclass(frozen=True, slots=True)
class Device:
    device: torch.device
    dtype: torch.dtype  # of the cache and of tensor cores' operands; all else is FP32
    target: str

    @classmethod
    def here(cls) -> "Device":
        if triton.knobs.runtime.interpret:
            return cls(torch.device("cpu"), torch.float32, "interpreter")
        if not torch.cuda.is_available():
            raise ShamanQError(
                "--backend triton needs a GPU and a build of torch for it, and found none. Use "
                "--backend cpu, or set TRITON_INTERPRET=1 to run the kernels slowly on the CPU."
            )
        # FP16 would overflow on models that were trained in BF16.
        has_bfloat = torch.cuda.is_bf16_supported(including_emulation=False)
        dtype = torch.bfloat16 if has_bfloat else torch.float32
        return cls(torch.device("cuda"), dtype, torch.cuda.get_device_name())

    def joined(self, arrays: Sequence[Array]) -> Tensor:
        """Concatenate arrays on the device. Each is copied there straight from the mapped file."""
        sources = [tensor_of(array).flatten() for array in arrays]
        sizes = [len(source) for source in sources]
        joined = torch.empty(sum(sizes), dtype=sources[0].dtype, device=self.device)
        for part, source in zip(joined.split(sizes), sources, strict=True):
            part.copy_(source)
        return joined

    def take(self, array: Array) -> Tensor:
        return self.joined([array]).view(array.shape)


def compiler_target() -> tuple[str, int | str, int]:
    """Return the compiler's back end, the architecture and the width of a warp."""
    if triton.knobs.runtime.interpret:
        return "interpreter", 0, 32
    target = triton.runtime.driver.active.get_current_target()
    return target.backend, target.arch, target.warp_size


def launch_options(**overrides: int) -> dict[str, Any]:
    """Return a launch's options. From sm_90 on, it may start before the previous kernel ends."""
    backend, architecture, _ = compiler_target()
    registers = overrides.pop("registers", 255)
    options: dict[str, Any] = {"enable_fp_fusion": True, "is_dependent": False}
    if backend == "cuda":
        # Left to itself, ptxas spills a few registers to fit one more program on a multiprocessor.
        options["maxnreg"] = min(registers, 2048 // overrides.get("num_warps", 4))
        options["is_dependent"] = options["launch_pdl"] = int(architecture) >= 90
    return options | overrides
