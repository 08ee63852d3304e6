"""Kernels that take a token's whole row at once: norms, dense layers and routing."""

import triton
import triton.language as tl

from .common import begin


@triton.jit
def _normed(
    x: tl.tensor,
    weight: tl.tensor,
    bias: tl.tensor,
    epsilon: tl.tensor,
    at: tl.tensor,
    size: tl.tensor,
) -> tl.tensor:
    if bias is not None:
        x = tl.where(at < size, x - tl.sum(x) / size, 0)
    if weight is not None:
        x *= tl.rsqrt(tl.sum(x * x) / size + epsilon) * tl.load(weight + at, at < size, 0)
    if bias is not None:
        x += tl.load(bias + at, at < size, 0)
    return x


@triton.jit(do_not_specialize=["parts"])
def add_and_norm_kernel(
    x: tl.tensor,  # [tokens, parts, size]
    y: tl.tensor,  # [tokens, size]
    shares: tl.tensor,  # [tokens, parts], or None
    norm_weight: tl.tensor,
    norm_bias: tl.tensor,
    epsilon: tl.tensor,
    kept: tl.tensor,
    added: tl.tensor,
    parts: tl.tensor,
    size: tl.tensor,
    block: tl.constexpr,
    is_dependent: tl.constexpr,
) -> None:
    """y = kept · y + added · norm(Σ share · x)"""
    token = begin(is_dependent)
    at = tl.arange(0, block)
    total = tl.zeros([block], tl.float32)
    for part in range(parts):
        values = tl.load(x + (token * parts + part) * size + at, at < size, 0)
        if shares is not None:
            values *= tl.load(shares + token * parts + part)
        total += values
    total = added * _normed(total, norm_weight, norm_bias, epsilon, at, size)
    if kept != 0:
        total += kept * tl.load(y + token * size + at, at < size, 0)
    tl.store(y + token * size + at, total, at < size)


@triton.jit(do_not_specialize=["tokens", "y_at", "y_width"])
def dense_kernel(
    x: tl.tensor,  # [tokens, size]
    y: tl.tensor,  # [tokens, y_width]
    weight: tl.tensor,  # [rows, size]
    norm_weight: tl.tensor,
    epsilon: tl.tensor,
    tokens: tl.tensor,
    rows: tl.tensor,
    size: tl.tensor,
    y_at: tl.tensor,
    y_width: tl.tensor,
    block: tl.constexpr,
    row_block: tl.constexpr,
    is_dependent: tl.constexpr,
) -> None:
    """Neighbouring programs take the same rows for other tokens, and so share their read."""
    index = begin(is_dependent)
    at = tl.arange(0, block)
    token = index % tokens
    inputs = tl.load(x + token * size + at, at < size, 0)
    inputs = _normed(inputs, norm_weight, None, epsilon, at, size)
    row = index // tokens * row_block + tl.arange(0, row_block)
    places = weight + tl.minimum(row, rows - 1)[:, None] * size + at[None, :]
    weights = tl.load(places, at[None, :] < size, 0).to(tl.float32)
    tl.store(y + token * y_width + y_at + row, tl.sum(weights * inputs[None, :], 1), row < rows)


@triton.jit(do_not_specialize=["chosen"])
def choose_kernel(
    logits: tl.tensor,
    routes: tl.tensor,  # [tokens, chosen]
    shares: tl.tensor,  # likewise
    scales: tl.tensor,  # [experts], or None
    experts: tl.tensor,
    chosen: tl.tensor,
    normalizes: tl.constexpr,
    block: tl.constexpr,
    is_dependent: tl.constexpr,
) -> None:
    token = begin(is_dependent)
    expert = tl.arange(0, block)
    scores = tl.load(logits + token * experts + expert, expert < experts, -float("inf"))
    chances = tl.exp(scores - tl.max(scores))
    left = tl.where(expert < experts, tl.where(chances == chances, chances, 0), -1)  # NaN too
    places = tl.full([block], -1, tl.int32)
    for place in range(chosen):
        is_best = expert == tl.argmax(left, 0)
        places = tl.where(is_best, place, places)
        left = tl.where(is_best, -1, left)
    total = tl.sum(tl.where(places >= 0, chances, 0)) if normalizes else tl.sum(chances)
    if scales is not None:
        chances *= tl.load(scales + expert, expert < experts, 0)
    tl.store(routes + token * chosen + places, expert, places >= 0)
    tl.store(shares + token * chosen + places, chances / total, places >= 0)
