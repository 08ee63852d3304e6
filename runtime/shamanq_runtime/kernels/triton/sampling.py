"""Sampling in two kernels. Only the few logits that can win are searched."""

import triton
import triton.language as tl

from .common import begin

CHUNK = tl.constexpr(128)  # logits that have one peak
CHUNKS_AT_ONCE = tl.constexpr(16)
_AT_ONCE = tl.constexpr(CHUNK.value * CHUNKS_AT_ONCE.value)
# A row of settings, in the order of `DeviceSampling.numbers`.
_TEMPERATURE, _TOP_K, _TOP_P, _MIN_P, _REPETITION, _PRESENCE, _FREQUENCY, _UNIFORM, SETTINGS = map(
    tl.constexpr, range(9)
)


@triton.jit
def adjust_kernel(
    logits: tl.tensor,  # [rows, vocabulary], like the next four
    adjusted: tl.tensor,
    bias: tl.tensor,
    drawn: tl.tensor,
    seen: tl.tensor,
    peaks: tl.tensor,  # [rows, chunks]
    settings: tl.tensor,
    vocabulary: tl.tensor,
    chunks: tl.tensor,
    is_dependent: tl.constexpr,
) -> None:
    """Apply the penalties and the bias, and find each chunk's peak."""
    row = begin(is_dependent)
    chunk = tl.program_id(1) * CHUNKS_AT_ONCE + tl.arange(0, CHUNKS_AT_ONCE)
    token = chunk[:, None] * CHUNK + tl.arange(0, CHUNK)[None, :]
    at = row * vocabulary + token
    is_token = token < vocabulary
    row_settings = settings + row * SETTINGS
    x = tl.load(logits + at, is_token, -float("inf"))
    penalty = tl.load(row_settings + _REPETITION)
    x = tl.where(tl.load(seen + at, is_token, 0), tl.where(x > 0, x / penalty, x * penalty), x)
    count = tl.load(drawn + at, is_token, 0)
    x -= tl.where(
        count > 0, tl.load(row_settings + _PRESENCE) + tl.load(row_settings + _FREQUENCY) * count, 0
    )
    x += tl.load(bias + at, is_token, 0)
    x = tl.where(x == x, x, float("inf"))  # a maximum would hide a NaN
    tl.store(adjusted + at, x, is_token)
    tl.store(peaks + row * chunks + chunk, tl.max(x, 1), chunk < chunks)


@triton.jit
def _total(
    weights: tl.tensor, count: tl.tensor, floor: tl.tensor, weighs: tl.constexpr
) -> tl.tensor:
    """Return the sum, or else the number, of the weights that reach `floor`."""
    sums = tl.zeros([_AT_ONCE], tl.float32)
    for first in range(0, count, _AT_ONCE):
        at = first + tl.arange(0, _AT_ONCE)
        values = tl.load(weights + at, at < count, -1)
        sums += tl.where(values >= floor, values if weighs else 1.0, 0.0)
    return tl.sum(sums)


@triton.jit
def _floor(
    weights: tl.tensor, count: tl.tensor, goal: tl.tensor, weighs: tl.constexpr
) -> tl.tensor:
    """Return the highest floor, up to 1, at which `_total` reaches the goal, or else 0.

    Non-negative floats are ordered like their bits, so this is a binary search on those.
    """
    bits = 0
    for place in range(30):
        higher = bits | (1 << 29 >> place)
        floor = tl.cast(higher, tl.float32, bitcast=True)
        reaches = (_total(weights, count, floor, weighs) >= goal) & (floor <= 1)
        bits = tl.where(reaches, higher, bits)
    return tl.cast(bits, tl.float32, bitcast=True)


@triton.jit
def _append(
    lists: tl.tuple, count: tl.tensor, ids: tl.tensor, weights: tl.tensor, is_kept: tl.tensor
) -> tl.tensor:
    """Add what is kept, in its order, and return the new count."""
    place = count + tl.cumsum(is_kept.to(tl.int32), 0) - 1
    tl.store(lists[0] + place, ids, is_kept)
    if lists[1] is not None:
        tl.store(lists[1] + place, weights, is_kept)
    return count + tl.sum(is_kept.to(tl.int32))


@triton.jit
def draw_kernel(
    adjusted: tl.tensor,
    peaks: tl.tensor,
    settings: tl.tensor,
    drawn: tl.tensor,
    seen: tl.tensor,
    tokens: tl.tensor,  # [rows]: each one's token, or -1 if its logits are not finite
    chunk_ids: tl.tensor,  # scratch, [rows, chunks]
    ids: tl.tensor,  # scratch, [rows, vocabulary], like the next
    weights: tl.tensor,
    vocabulary: tl.tensor,
    chunks: tl.tensor,
    is_dependent: tl.constexpr,
) -> None:
    """Apply top-k, top-p and min-p in that order, draw a token, and note it for the penalties."""
    row = begin(is_dependent)
    sweep = tl.arange(0, _AT_ONCE)
    row_settings = settings + row * SETTINGS
    peaks = peaks + row * chunks
    chunk_ids = chunk_ids + row * chunks
    start = row * vocabulary
    adjusted = adjusted + start
    ids = ids + start
    weights = weights + start
    peak = tl.full([], -float("inf"), tl.float32)
    for first in range(0, chunks, _AT_ONCE):
        values = tl.load(peaks + first + sweep, first + sweep < chunks, -float("inf"))
        peak = tl.maximum(peak, tl.max(values))
    if tl.abs(peak) == float("inf"):
        tl.store(tokens + row, -1)
        return
    is_greedy = tl.load(row_settings + _TEMPERATURE) == 0
    # At so low a temperature only the peak and its ties keep a weight, and the first is taken.
    coldness = tl.where(
        is_greedy, 1e30, 1 / tl.maximum(tl.load(row_settings + _TEMPERATURE), 1e-30)
    )
    top_k = tl.where(is_greedy, 0, tl.load(row_settings + _TOP_K))

    # The k-th highest peak bounds the k-th highest logit from below.
    for first in range(0, chunks, _AT_ONCE):
        is_chunk = first + sweep < chunks
        values = tl.exp((tl.load(peaks + first + sweep, is_chunk, 0) - peak) * coldness)
        tl.store(weights + first + sweep, values, is_chunk)
    tl.debug_barrier()
    floor = tl.full([], 0, tl.float32)
    if top_k > 0:
        floor = _floor(weights, chunks, top_k, False)
    kept_chunks = 0
    count = 0
    for first in range(0, chunks, _AT_ONCE):
        values = tl.load(weights + first + sweep, first + sweep < chunks, 0)
        is_kept = (values >= floor) & (values > 0)
        kept_chunks = _append((chunk_ids, None), kept_chunks, first + sweep, values, is_kept)
    tl.debug_barrier()
    for first in range(0, kept_chunks, CHUNKS_AT_ONCE):
        place = first + sweep // CHUNK
        id_ = tl.load(chunk_ids + place, place < kept_chunks, chunks) * CHUNK + sweep % CHUNK
        values = tl.exp(
            (tl.load(adjusted + id_, id_ < vocabulary, -float("inf")) - peak) * coldness
        )
        count = _append((ids, weights), count, id_, values, (values >= floor) & (values > 0))
    tl.debug_barrier()

    if (top_k > 0) & (count > top_k):
        floor = _floor(weights, count, top_k, False)
    if (tl.load(row_settings + _TOP_P) < 1) & ~is_greedy:
        nucleus = tl.load(row_settings + _TOP_P) * _total(weights, count, floor, True)
        floor = tl.maximum(floor, _floor(weights, count, nucleus, True))
    floor = tl.maximum(floor, tl.load(row_settings + _MIN_P))
    left = tl.where(is_greedy, 0, tl.load(row_settings + _UNIFORM)) * _total(
        weights, count, floor, True
    )
    chosen = count
    last = 0  # rounding may leave the sum short, and then the last is taken
    for first in range(0, count, _AT_ONCE):
        values = tl.load(weights + first + sweep, first + sweep < count, -1)
        is_kept = values >= floor
        values = tl.where(is_kept, values, 0)
        passes = is_kept & (tl.cumsum(values, 0) > left)
        chosen = tl.minimum(chosen, tl.min(tl.where(passes, first + sweep, count)))
        last = tl.maximum(last, tl.max(tl.where(is_kept, first + sweep, 0)))
        left -= tl.sum(values)
    token = tl.load(ids + tl.minimum(chosen, last))
    tl.store(tokens + row, token)
    tl.store(seen + start + token, True)
    tl.store(drawn + start + token, tl.load(drawn + start + token) + 1)
