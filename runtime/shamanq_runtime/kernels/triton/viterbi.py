"""The encoder of filtered signs on a GPU. It follows kernels/cpu/encoder.c, which explains it.

One program encodes one tile. Its costs lie in global memory, where the threads meet after each
step, so one compiled kernel serves every rate.
"""

from collections.abc import Mapping

import numpy as np
import torch
import triton
import triton.language as tl

from shamanq_formats import filters

from .. import trellis
from ..trellis import Tiles, Trellis, check_tiles

_SEGMENT = tl.constexpr(filters.SEGMENT)
_PHASES = tl.constexpr(filters.PHASES)
_MOST_SIGNS = tl.constexpr(trellis.MOST_SIGNS)
_TAP_UNIT = tl.constexpr(trellis.TAP_UNIT)
_SIGN_BLOCK = tl.constexpr(1024)
_BRANCHES = tl.constexpr(64)
_STATES_AT_ONCE = tl.constexpr(1024)
_UNREACHABLE = tl.constexpr(1 << 29)
_HIGHEST = tl.constexpr((1 << 31) - 1)
_FIELDS = tl.constexpr(12)  # of a code: length, warm-up, and where each of its ten tables starts
_TILES_AT_ONCE = 256


@triton.jit
def _step_of(step: tl.tensor, rate: tl.tensor) -> tl.tuple:
    """Return a step's first sign, and how many signs leave and enter."""
    first = step * rate // _PHASES
    earlier = (step + _PHASES - 1) * rate // _PHASES - rate
    return first, (step + 1) * rate // _PHASES - first, first - earlier


@triton.jit
def _spread(
    pulls: tl.tensor, first: tl.tensor, signs: tl.tensor, count: tl.tensor, n: tl.tensor
) -> tl.tensor:
    """Sum ±pulls by the bits of n. The last pull goes with the lowest bit."""
    gains = tl.zeros(n.shape, tl.int32)
    for i in range(count):
        gains += tl.load(pulls + (first + i) % signs) * ((n >> (count - 1 - i) & 1) * 2 - 1)
    return gains


@triton.jit
def _pulls(
    x: tl.tensor, taps: tl.tensor, sign: tl.tensor, rows: tl.tensor, code: tl.tuple
) -> tl.tensor:
    """Sum target · tap over the outputs that read each sign, without going around the circle."""
    rate, length = code
    sums = tl.zeros(sign.shape, tl.int32)
    last_row = (sign * _PHASES + _PHASES - 1) // rate
    for back in range(length):
        row = last_row - back
        tap = sign - row * rate // _PHASES
        reads = (row >= 0) & (row < rows) & (tap < length)
        sums += tl.load(x + row, reads, 0) * tl.load(taps + (row & 3) * length + tap, reads, 0)
    return sums


@triton.jit
def _run_steps(search: tl.tuple, first_step: tl.tensor, last_step: tl.tensor) -> None:
    costs, states, pulls, tables, code, rate, length, signs = search
    for step in range(first_step, last_step):
        first, leaving, entering = _step_of(step, rate)
        middles = 1 << (length - leaving - entering)
        before = costs + step * states
        across = tables + tl.load(code + 4 + step % 4)
        within = tables + tl.load(code + 8 + step % 4)
        for start in range(0, middles << entering, _STATES_AT_ONCE):
            state = start + tl.arange(0, _STATES_AT_ONCE)
            middle = state >> entering
            n = state & ((1 << entering) - 1)
            is_state = state < middles << entering
            least = tl.full([_STATES_AT_ONCE], _HIGHEST, tl.int32)
            for k in range(1 << leaving):
                cost = tl.load(before + k * middles + middle, is_state, 0)
                least = tl.minimum(least, cost + tl.load(across + (k << entering) + n))
            least += tl.load(within + n * middles + middle, is_state, 0)
            least -= _spread(pulls, first + length - entering, signs, entering, n)
            tl.store(before + states + state, least, is_state)
        tl.debug_barrier()


@triton.jit
def _trace_back(
    search: tl.tuple,
    chosen: tl.tensor,
    state: tl.tensor,
    first_step: tl.tensor,
    last_step: tl.tensor,
) -> tl.tensor:
    costs, states, _, tables, code, rate, length, signs = search
    k = tl.arange(0, _BRANCHES)
    for back in range(last_step - first_step):
        step = last_step - 1 - back
        first, leaving, entering = _step_of(step, rate)
        middles = 1 << (length - leaving - entering)
        is_branch = k < 1 << leaving
        across = tables + tl.load(code + 4 + step % 4) + (state & ((1 << entering) - 1))
        cost = tl.load(
            costs + step * states + k * middles + (state >> entering), is_branch, _HIGHEST
        )
        best = tl.argmin(cost + tl.load(across + (k << entering), is_branch, 0), 0).to(tl.int32)
        bits = best >> tl.maximum(leaving - 1 - k, 0) & 1
        tl.store(chosen + first % signs + k, bits.to(tl.uint8), k < leaving)
        state = best * middles + (state >> entering)
    tl.debug_barrier()
    return state


@triton.jit
def _encode_column(search: tl.tuple, x: tl.tensor, rows: tl.tensor, chosen: tl.tensor) -> None:
    costs, states, pulls, tables, code, rate, length, signs = search
    taps = tables + tl.load(code + 2)
    sign = tl.arange(0, _SIGN_BLOCK)
    seam = tl.load(code + 1)
    known = length - _step_of(0, rate)[2]
    sweep = tl.arange(0, _STATES_AT_ONCE)
    sums = _pulls(x, taps, sign, rows, (rate, length))
    tl.store(pulls + sign, sums >> 7)
    tl.debug_barrier()
    for start in range(0, 1 << known, _STATES_AT_ONCE):
        is_state = start + sweep < 1 << known
        among = tl.load(tables + tl.load(code + 3) + start + sweep, is_state, 0)
        tl.store(
            costs + start + sweep,
            among - _spread(pulls, 0, signs + length, known, start + sweep),
            is_state,
        )
    tl.debug_barrier()
    for turn in range(1, (length - 1) // signs + 2):
        sums += _pulls(x, taps, sign + turn * signs, rows, (rate, length))
    tl.store(pulls + sign, sums >> 7)
    tl.debug_barrier()
    _run_steps(search, 0, seam + rows)
    least = tl.full([], _HIGHEST, tl.int32)
    state = tl.zeros([], tl.int32)
    for start in range(0, 1 << known, _STATES_AT_ONCE):
        final = tl.load(
            costs + (seam + rows) * states + start + sweep, start + sweep < 1 << known, _HIGHEST
        )
        state = tl.where(tl.min(final, 0) < least, start + tl.argmin(final, 0).to(tl.int32), state)
        least = tl.minimum(least, tl.min(final, 0))
    state = _trace_back(search, chosen, state, seam, seam + rows)
    if _trace_back(search, chosen, state, seam, seam + rows) != state:
        for start in range(0, 1 << known, _STATES_AT_ONCE):
            fixed = tl.where(start + sweep == state, 0, _UNREACHABLE)
            tl.store(costs + seam * states + start + sweep, fixed, start + sweep < 1 << known)
        tl.debug_barrier()
        _run_steps(search, seam, seam + rows)
        _trace_back(search, chosen, state, seam, seam + rows)


@triton.jit(do_not_specialize=["width", "steps", "states"])
def encode_kernel(
    shapes: tl.tensor,  # [tiles, 3]
    targets: tl.tensor,
    feedback: tl.tensor,
    errors: tl.tensor,
    all_signs: tl.tensor,
    codes: tl.tensor,  # [rates, _FIELDS]
    tables: tl.tensor,
    scratch: tl.tensor,  # int32 [tiles, _SEGMENT + _SIGN_BLOCK + steps · states]
    width: tl.tensor,
    steps: tl.tensor,
    states: tl.tensor,
) -> None:
    tile = tl.program_id(0).to(tl.int64)
    columns = tl.load(shapes + 3 * tile)
    rows = tl.load(shapes + 3 * tile + 1)
    rate = tl.load(shapes + 3 * tile + 2)
    x = scratch + tile * (_SEGMENT + _SIGN_BLOCK + steps * states)
    code = codes + rate * _FIELDS
    length = tl.load(code)
    signs = rows * rate // _PHASES
    row = tl.arange(0, _SEGMENT)
    search = x + _SEGMENT + _SIGN_BLOCK, states, x + _SEGMENT, tables, code, rate, length, signs
    for column in range(columns):
        j = tile * width + column
        target = tl.load(targets + j * _SEGMENT + row)
        for earlier in range(column):
            error = tl.load(errors + (tile * width + earlier) * _SEGMENT + row)
            target += tl.load(feedback + j * width + earlier) * error
        # Adding and taking away 1.5 · 2²³ rounds to the nearest even integer, as lrintf does.
        scaled = tl.minimum(tl.maximum(target, -8.0), 8.0) * _TAP_UNIT + 12582912.0
        tl.store(x + row, scaled.to(tl.int32) - 12582912)
        tl.debug_barrier()
        chosen = all_signs + j * _MOST_SIGNS
        values = tl.zeros([_SEGMENT], tl.int32)
        _encode_column(search, x, rows, chosen)
        for k in range(length):
            bits = tl.load(chosen + (row * rate // _PHASES + k) % signs).to(tl.int32)
            values += tl.load(tables + tl.load(code + 2) + row % 4 * length + k) * (2 * bits - 1)
        column_errors = errors + j * _SEGMENT + row
        tl.store(
            column_errors, tl.load(column_errors) - values.to(tl.float32) / _TAP_UNIT, row < rows
        )
        tl.debug_barrier()


class TritonEncoder:
    """Encodes tiles of contiguous tensors on `device`."""

    def __init__(self, codes: Mapping[int, Trellis], device: torch.device) -> None:
        self._codes, self._device = codes, device
        fields = np.zeros((filters.MOST_RATE + 1, _FIELDS.value), np.int32)
        tables: list[trellis.Integers] = []
        for rate, code in codes.items():
            fields[rate, :2] = code.taps.shape[1], code.warm_up
            for place, table in enumerate((code.taps, code.start, *code.across, *code.within), 2):
                fields[rate, place] = sum(map(len, tables))
                tables.append(table.ravel())
        self._fixed = [torch.from_numpy(a).to(device) for a in (fields, np.concatenate(tables))]

    def __call__(self, tiles: Tiles) -> None:
        check_tiles(tiles, self._codes)
        used = [self._codes[rate] for _, _, rate in tiles.shapes]
        steps = filters.SEGMENT + 1 + max(code.warm_up for code in used)
        states = max(1 << code.taps.shape[1] - code.rate // filters.PHASES for code in used)
        shapes = torch.tensor(tiles.shapes, dtype=torch.int32, device=self._device)
        scratch_per_tile = _SEGMENT.value + _SIGN_BLOCK.value + steps * states
        scratch = shapes.new_empty(min(len(shapes), _TILES_AT_ONCE), scratch_per_tile)
        parts = shapes, tiles.targets, tiles.feedback, tiles.errors, tiles.signs
        for batch in zip(*(part.split(_TILES_AT_ONCE) for part in parts), strict=True):
            encode_kernel[len(batch[0]),](
                *batch,
                *self._fixed,
                scratch=scratch,
                width=tiles.targets.shape[1],
                steps=steps,
                states=states,
                num_warps=16,
                enable_fp_fusion=True,
            )
