"""Attention for a few tokens, each against its own sequence's cache, and for a prompt.

The tokens' table [5, tokens] lies on the device, so one CUDA graph serves every position. A cache
is [positions, cache_width]; a block's part holds its key heads, and then its value heads.
"""

import triton
import triton.language as tl

from .common import BLOCK, begin, sigmoid
from .prepare import form_of, prepare, slots_from

ID, POSITION, CACHE, STATE, IS_LONG = map(tl.constexpr, range(5))  # the table's rows


@triton.jit
def _cache_of(column: tl.tensor, tokens: tl.tensor, like: tl.tensor) -> tl.tensor:
    address = tl.load(column + CACHE * tokens)
    return tl.multiple_of(address.to(tl.pointer_type(like.dtype.element_ty)), 16)


@triton.jit(do_not_specialize=["normed", "pairs", "rope_length", "growth_length"])
def place_kernel(
    projected: tl.tensor,  # [tokens, width]: queries, keys and values
    queries: tl.tensor,  # [tokens, heads, size], of the cache's type
    table: tl.tensor,
    norms: tl.tensor,  # [3, size]: of queries, keys and values
    cos_sin: tl.tensor,  # [short or long, rope_length, cosines or sines, pairs]
    width: tl.tensor,
    heads: tl.tensor,
    kv_heads: tl.tensor,
    keys_at: tl.tensor,  # the first head of `projected` that gives keys; gates may lie between
    values_at: tl.tensor,
    cache_at: tl.tensor,
    cache_width: tl.tensor,
    normed: tl.tensor,  # a bit for each row of `norms` that applies
    pairs: tl.tensor,
    rope_length: tl.tensor,
    epsilon: tl.tensor,
    scale: tl.tensor,
    growth: tl.tensor,
    growth_length: tl.tensor,
    size: tl.constexpr,
    block: tl.constexpr,
    is_dependent: tl.constexpr,
) -> None:
    """Apply the norm and RoPE to one head, and store it as a query or in the cache."""
    token = begin(is_dependent)
    head = tl.program_id(1).to(tl.int64)
    tokens = tl.num_programs(0)
    kind = (head >= heads).to(tl.int32) + (head >= heads + kv_heads).to(tl.int32)
    position = tl.load(table + POSITION * tokens + token)
    among_kv = tl.where(kind == 1, keys_at, values_at - kv_heads) + head - heads
    x = projected + token * width + tl.where(kind == 0, head * (keys_at // heads), among_kv) * size
    at = tl.arange(0, block)
    is_turned = at < tl.where(kind < 2, 2 * pairs, 0)
    partner = tl.where(at < pairs, at + pairs, at - pairs)
    value = tl.load(x + at, at < size, 0)
    other = tl.load(x + partner, is_turned, 0)
    if (normed >> kind & 1) != 0:
        gain = tl.rsqrt(tl.sum(value * value) / size + epsilon)
        value *= gain * tl.load(norms + kind * size + at, at < size, 0)
        other *= gain * tl.load(norms + kind * size + partner, is_turned, 0)
    is_long = tl.load(table + IS_LONG * tokens + token)
    cosines = cos_sin + (is_long * rope_length + position) * 2 * pairs + tl.minimum(at, partner)
    sines = tl.load(cosines + pairs, is_turned, 0)
    value = value * tl.load(cosines, is_turned, 1) + other * tl.where(at < pairs, -sines, sines)
    if kind == 0:
        grown = 1 + growth * tl.log(1 + (position // growth_length).to(tl.float32))
        tl.store(queries + (token * heads + head) * size + at, value * scale * grown, at < size)
    else:
        row = _cache_of(table + token, tokens, queries) + position * cache_width + cache_at
        tl.store(row + (head - heads) * size + at, value, at < size)


@triton.jit
def _attended(
    queries: tl.tensor,  # [queries, block]
    cache: tl.tuple,  # one head's first key, the offset of its value, and the cache's width
    first: tl.tensor,
    last: tl.tensor,
    seen: tl.tuple,  # the first and the last position of each query
    size: tl.constexpr,
    key_block: tl.constexpr,
) -> tl.tuple:
    """Online softmax over some positions. Return the weighted values, the peak and the total."""
    keys, values_at, cache_width = cache
    at = tl.arange(0, queries.shape[1])[None, :]
    peak = tl.full([queries.shape[0], 1], -1e30, tl.float32)
    total = tl.zeros(peak.shape, tl.float32)
    sums = tl.zeros(queries.shape, tl.float32)
    for start in range(first, last, key_block):
        position = start + tl.arange(0, key_block)
        rows = keys + position[:, None].to(tl.int64) * cache_width + at
        mask = (position[:, None] < last) & (at < size)
        scores = tl.dot(queries, tl.trans(tl.load(rows, mask, 0)))
        is_seen = (position[None, :] >= seen[0]) & (position[None, :] <= seen[1])
        scores = tl.where(is_seen, scores, -float("inf"))
        higher = tl.maximum(peak, tl.max(scores, 1, keep_dims=True))
        weights = tl.exp(scores - higher)
        faded = tl.exp(peak - higher)
        values = tl.load(rows + values_at, mask, 0)
        sums = tl.dot(weights.to(values.dtype), values, sums * faded)
        total = total * faded + tl.sum(weights, 1, keep_dims=True)
        peak = higher
    return sums, peak, total


@triton.jit(do_not_specialize=["window", "group", "kv_heads"])
def attend_kernel(
    queries: tl.tensor,
    partials: tl.tensor,  # [tokens, heads, splits, size + 2]: weighted values, their peak and total
    table: tl.tensor,
    group: tl.tensor,  # heads for each KV head
    kv_heads: tl.tensor,
    cache_at: tl.tensor,
    cache_width: tl.tensor,
    window: tl.tensor,
    size: tl.constexpr,
    block: tl.constexpr,
    query_block: tl.constexpr,
    key_block: tl.constexpr,
    is_dependent: tl.constexpr,
) -> None:
    """Attend with one KV head's queries to one split of the positions that they see."""
    token = begin(is_dependent)
    kv_head = tl.program_id(1).to(tl.int64)
    split = tl.program_id(2)
    tokens = tl.num_programs(0)
    splits = tl.num_programs(2)
    length = tl.load(table + POSITION * tokens + token).to(tl.int32) + 1
    seen = tl.minimum(length, window)
    split_length = tl.cdiv(seen, splits * key_block) * key_block
    first = length - seen + (split.to(tl.int64) * split_length).to(tl.int32)
    last = tl.minimum(first + split_length, length)
    at = tl.arange(0, block)[None, :]
    member = tl.arange(0, query_block)[:, None]
    head = (token * kv_heads + kv_head) * group + member
    query = tl.load(queries + head * size + at, (member < group) & (at < size), 0)
    keys = _cache_of(table + token, tokens, queries) + cache_at + kv_head * size
    cache = keys, kv_heads.to(tl.int64) * size, cache_width
    sums, peak, total = _attended(query, cache, first, last, (first, last - 1), size, key_block)
    into = partials + (head * splits + split) * (size + 2)
    tl.store(into + at, sums, (member < group) & (at < size))
    tl.store(into + size, peak, member < group)
    tl.store(into + size + 1, total, member < group)


@triton.jit
def fold_kernel(
    partials: tl.tensor,
    projected: tl.tensor,  # [tokens, width], if gates follow each head's queries there; or None
    target: tl.tuple,
    width: tl.tensor,
    heads: tl.tensor,
    size: tl.constexpr,
    splits: tl.constexpr,
    is_dependent: tl.constexpr,
) -> None:
    """Join the splits of one block of a token's outputs, and prepare it for the output layer."""
    token = begin(is_dependent)
    block = tl.program_id(1).to(tl.int64)
    column = block * BLOCK + tl.arange(0, BLOCK)[None, :]
    columns = tl.cast(heads, tl.int64) * size
    head = tl.minimum(column // size, heads - 1)
    at = column % size
    partial = partials + ((token * heads + head) * splits + tl.arange(0, splits)[:, None]) * (
        size + 2
    )
    slots = slots_from(token, token + 1, None, 1)
    form = form_of(target, block, slots[2], 0)
    peaks = tl.load(partial + size)
    totals = tl.load(partial + size + 1)
    parts = tl.load(partial + at)
    weights = tl.exp(peaks - tl.max(peaks, 0, keep_dims=True))
    values = tl.sum(parts * weights, 0, keep_dims=True)
    values /= tl.sum(totals * weights, 0, keep_dims=True)
    if projected is not None:
        values *= sigmoid(tl.load(projected + token * width + (2 * head + 1) * size + at))
    values = tl.where(column < columns, values, 0)
    prepare(values, columns - block * BLOCK, block, slots, target, form)


@triton.jit(do_not_specialize=["tokens", "window", "group", "kv_heads"])
def prompt_kernel(
    queries: tl.tensor,
    projected: tl.tensor,  # as fold_kernel takes it
    y: tl.tensor,  # [tokens, heads, size]
    table: tl.tensor,
    tokens: tl.tensor,
    width: tl.tensor,
    group: tl.tensor,
    kv_heads: tl.tensor,
    cache_at: tl.tensor,
    cache_width: tl.tensor,
    window: tl.tensor,
    size: tl.constexpr,
    block: tl.constexpr,
    query_block: tl.constexpr,
    key_block: tl.constexpr,
    is_dependent: tl.constexpr,
) -> None:
    """Attend with one head of a block of tokens. The last blocks see most, so they start first."""
    head = begin(is_dependent)
    heads = tl.num_programs(0)
    first_token = (tl.num_programs(1) - 1 - tl.program_id(1)) * query_block
    start = tl.load(table + POSITION * tokens).to(tl.int32)
    token = tl.minimum(first_token + tl.arange(0, query_block)[:, None], tokens - 1)
    at = tl.arange(0, block)[None, :]
    place = (token.to(tl.int64) * heads + head) * size + at
    keys = _cache_of(table, tokens, queries) + cache_at + head // group * size
    cache = keys, kv_heads.to(tl.int64) * size, cache_width
    first = tl.maximum(start + first_token + 1 - window, 0)
    last = start + tl.minimum(first_token + query_block, tokens)
    query = tl.load(queries + place, at < size, 0)
    seen = (start + token + 1 - window, start + token)
    sums, _, total = _attended(query, cache, first, last, seen, size, key_block)
    values = sums / total
    if projected is not None:
        gates = projected + token.to(tl.int64) * width + (2 * head + 1) * size + at
        values *= sigmoid(tl.load(gates, at < size, 0))
    tl.store(y + place, values, at < size)
