"""Kernels that take a token's whole row at once: norms, updates of the stream, and routing."""

import triton
import triton.language as tl

ROUTER_ROWS = tl.constexpr(2)  # for each program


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
def settle_kernel(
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
) -> None:
    """y = kept · y + added · norm(Σ share · x)"""
    token, at = tl.program_id(0).to(tl.int64), tl.arange(0, block)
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


@triton.jit
def router_kernel(
    x: tl.tensor,
    logits: tl.tensor,  # [tokens, experts]
    weight: tl.tensor,
    norm_weight: tl.tensor,
    epsilon: tl.tensor,
    experts: tl.tensor,
    size: tl.tensor,
    block: tl.constexpr,
) -> None:
    token, at = tl.program_id(0).to(tl.int64), tl.arange(0, block)
    own = _normed(
        tl.load(x + token * size + at, at < size, 0), norm_weight, None, epsilon, at, size
    )
    for index in tl.static_range(ROUTER_ROWS):
        expert = tl.minimum(tl.program_id(1) * ROUTER_ROWS + index, experts - 1)
        row = tl.load(weight + expert * size + at, at < size, 0).to(tl.float32)
        tl.store(logits + token * experts + expert, tl.sum(row * own))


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
) -> None:
    token, expert = tl.program_id(0), tl.arange(0, block)
    own = tl.load(logits + token * experts + expert, expert < experts, -float("inf"))
    chances = tl.exp(own - tl.max(own))
    left = tl.where(expert < experts, tl.where(chances == chances, chances, 0), -1)  # NaN too
    places = tl.full([block], -1, tl.int32)
    for place in range(chosen):
        is_best = expert == tl.argmax(left, 0)
        places, left = tl.where(is_best, place, places), tl.where(is_best, -1, left)
    total = tl.sum(tl.where(places >= 0, chances, 0)) if normalizes else tl.sum(chances)
    if scales is not None:
        chances *= tl.load(scales + expert, expert < experts, 0)
    tl.store(routes + token * chosen + places, expert, places >= 0)
    tl.store(shares + token * chosen + places, chances / total, places >= 0)
