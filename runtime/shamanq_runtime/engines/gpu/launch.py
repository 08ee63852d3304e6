"""One sign product and its epilogue. Its shape follows from the sizes, and is not autotuned."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from shamanq_formats.dtypes import Array
from shamanq_formats.filters import PHASES, SEGMENT

from ...kernels.triton import decode, expand, finish, sign_dot
from ...kernels.triton.common import ABSENT
from .device import Device, compiler_target, launch_options
from .inputs import DENSE_TOKENS, FEW_TOKENS, Prepared
from .layout import Span, Sum, Tables
from .routes import Routes

SCRATCH_BYTES = 256 << 20  # for the expanded weights of one dense product, and its experts' rows

# The taps of terms with no filter: plane p of a grid counts 2^p, and a factor's signs count 1.
PLAIN_TAPS = (2.0 ** np.arange(8, dtype=np.float32)).repeat(PHASES)


@dataclass(frozen=True, slots=True)
class Stored:
    """What the matrices of a launch point into. The taps begin with PLAIN_TAPS."""

    signs: Tensor
    taps: Tensor
    scales: Tensor | None
    bias: Tensor | None = None


class Joiner:
    """Collects arrays that will lie end to end on the device."""

    def __init__(self, *arrays: Array) -> None:
        self.arrays = list(arrays)

    def add(self, array: Array) -> int:
        """Add an array, and return the offset at which it will begin."""
        self.arrays.append(array)
        return sum(earlier.size for earlier in self.arrays[:-1])


class Launch:
    def __init__(
        self,
        sums: Sequence[Sum],
        stored: Stored,
        on: Device,
        activation: int = 0,
        *,
        is_gated: bool = False,
        rows_of_a_token: int = 1,
    ) -> None:
        matrices = [matrix for one_sum in sums for matrix in one_sum.matrices]
        widest = max(matrix.columns for matrix in matrices)
        # A warp needs eight blocks of columns or more, to outweigh the rest of its program.
        self._tiles = 1 if widest >= 4096 else 2 if widest >= 2560 else 4
        layout = Tables(sums, self._tiles, is_gated=is_gated)
        self.stored = stored
        self._spans = layout.spans
        self._sign_rows = layout.sign_rows
        self.units, self.terms, self.programs, self._dense_terms = (
            torch.tensor(table, dtype=torch.int64, device=on.device)
            for table in (layout.units, layout.terms, layout.programs, layout.dense_terms)
        )
        self._by_expert = len(self.units) > 1
        self._unit_count = self.units.shape[1]
        self._term_count = self._dense_terms.shape[1]
        shape = FEW_TOKENS * rows_of_a_token, self._unit_count
        self._arrivals = torch.zeros(shape, dtype=torch.int32, device=on.device)
        has_taps = any(matrix.filter or matrix.taps_at for matrix in matrices)
        self._layer = self.terms, stored.taps if has_taps else None, stored.scales, stored.bias
        self._ending = {
            "rotates_rows": any(matrix.rotation for matrix in matrices),
            "activation": activation,
            "is_gated": is_gated,
        }

    def __call__(
        self,
        x: Prepared,
        routes: Routes | None,
        norm: tuple[Any, ...] | None,
        output: tuple[Tensor, float] | None,
        target: tuple[Any, ...] | None,
    ) -> None:
        """Multiply, and prepare the outputs for `target`.

        `output` is a tensor and a factor. The outputs times the factor are added to the tensor, or
        stored in it if the factor is 0.
        """
        count = len(x.values)
        experts = routes and routes.experts
        y = output and (output[0], output[0].stride(0), float(output[1]))
        if x.is_dense:
            sums = self._dense_sums(x.values, routes)
            finish.finish_kernel[triton.cdiv(count, DENSE_TOKENS) * self._unit_count,](
                units=self.units,
                routes=experts,
                sums=sums,
                sums_width=sums.shape[1],
                count=count,
                unit_count=self._unit_count,
                layer=self._layer,
                norm=norm or ABSENT,
                output=y or ABSENT,
                target=target or ABSENT,
                **self._ending,
                tokens=DENSE_TOKENS,
                **launch_options(),
            )
            return
        backend, architecture, warp = compiler_target()
        method = sign_dot.PORTABLE
        if backend == "cuda":
            method = sign_dot.MMA if int(architecture) >= 80 else sign_dot.SMALL_MMA
        tokens = 1 if routes else triton.next_power_of_2(count)
        slots = count if routes else 1
        sums = self.stored.taps.new_empty(count, self._sign_rows)
        decode.decode_kernel[self.programs.shape[1], slots](
            programs=self.programs,
            signs=self.stored.signs,
            source=(x.values, x.steps, x.blocks),
            arrivals=self._arrivals,
            units=self.units,
            routes=experts,
            sums=sums,
            sums_width=self._sign_rows,
            count=count,
            unit_count=self._unit_count,
            layer=self._layer,
            norm=norm or ABSENT,
            output=y or ABSENT,
            target=target or ABSENT,
            **self._ending,
            by_expert=self._by_expert,
            tiles=self._tiles,
            tokens=tokens,
            method=method.value,
            **launch_options(
                num_warps=decode.THREADS.value // warp,
                registers=128 if tokens == 1 else 255,
                enable_fp_fusion=False,  # or each size of batch could round in its own way
            ),
        )

    def _dense_sums(self, x: Tensor, routes: Routes | None) -> Tensor:
        """Multiply by the expanded terms. The last row takes the products of experts' padding."""
        sums = x.new_empty(len(x) + 1, self._term_count * SEGMENT)
        room = SCRATCH_BYTES // x.itemsize
        for span in self._spans:
            columns = span.blocks * SEGMENT
            inputs = x.narrow(1, span.block * SEGMENT, columns)
            step = room // (SEGMENT * columns)
            for start in range(0, span.terms, max(step, 1)):
                terms = min(max(step, 1), span.terms - start)
                part = span._replace(first_term=span.first_term + start, terms=terms)
                rows = terms * SEGMENT
                into = sums.narrow(1, part.first_term * SEGMENT, rows)
                if routes is None:
                    torch.mm(inputs, self._expanded(part, 0, 1, x)[0].T, out=into[:-1])
                    continue
                for first, slots in routes.batches(room, rows * columns, rows + columns):
                    weights = self._expanded(part, first, len(slots), x)
                    into[slots] = inputs[slots.clamp_max(len(x) - 1)] @ weights.mT
        return sums

    def _expanded(self, span: Span, first_expert: int, experts: int, like: Tensor) -> Tensor:
        weights = like.new_empty(experts, span.terms * SEGMENT, span.blocks * SEGMENT)
        expand.expand_kernel[weights.shape[1] // expand.ROWS.value, span.blocks, experts](
            y=weights,
            signs=self.stored.signs,
            terms=self._dense_terms,
            taps=self.stored.taps,
            first_term=span.first_term,
            first_expert=first_expert,
            expert_terms=self._term_count if self._by_expert else 0,
            blocks=span.blocks,
            **launch_options(),
        )
        return weights
