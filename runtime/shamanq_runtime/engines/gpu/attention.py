"""One block's attention: three launches between its products, or torch's for a long prompt."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from ...families.architecture import Attention
from ...families.rope import Rope
from ...kernels.triton import attention as kernels
from ...kernels.triton.common import ABSENT
from .device import compiler_target, launch_options
from .graphs import without_cudnn
from .inputs import FEW_TOKENS, InputForms, Prepared, blocks_of
from .loading import Loader

_SPLITS = 32  # of the positions that a token sees
_QUERIES_AT_ONCE = 512  # of a prompt, which bounds the mask
_MOST_ELEMENTS = 2**31 - 1  # of one tensor, since torch's attention works out offsets in int32


@dataclass(frozen=True, slots=True)
class Tokens:
    table: Tensor  # int64 [5, tokens], as the kernels read it
    cache_width: int
    cache: Tensor | None = None  # up to the last of them, if they are all of one sequence


def rope_cos_sin(rope: Rope | None, context: int) -> Tensor:
    """[short or long, positions, cosines or sines, pairs]"""
    if rope is None:
        return torch.zeros(1, 1, 2, 0)
    both = torch.tensor([form for form in (rope.frequencies, rope.long_frequencies) if form])
    angles = torch.arange(context)[:, None] * both[:, None].float()
    return rope.gain * torch.stack([angles.cos(), angles.sin()], 2)


class AttentionLayer:
    def __init__(
        self, loader: Loader, prefix: str, plan: Attention, cos_sin: Tensor, cache_at: int
    ) -> None:
        self._plan, self._cache_at, self._dtype = plan, cache_at, loader.on.dtype
        norms = np.ones((3, plan.head_size), np.float32)
        self._normed = 4 * plan.norms_values
        for kind, name in enumerate((plan.q_norm, plan.k_norm)):
            if name:
                norms[kind] = loader.weights.norm(f"{prefix}.{name}", plan.head_size)[0]
                self._normed += 1 << kind
        self._norms, self._epsilon = loader.on.take(norms), float(loader.plan.norm_epsilon)
        self._cos_sin = cos_sin if cos_sin.numel() else self._norms  # then never read
        self._rope_length, self._pairs = cos_sin.shape[1] * (len(cos_sin) - 1), cos_sin.shape[3]
        self._sizes = {
            "size": plan.head_size,
            "block": max(16, triton.next_power_of_2(plan.head_size)),
        }

    def __call__(self, projected: Tensor, tokens: Tokens, reader: InputForms) -> Prepared:
        """From the queries, keys and values [tokens, width] to the output layer's input."""
        plan, count = self._plan, len(projected)
        queries = projected.new_empty((count, plan.heads, plan.head_size), dtype=self._dtype)
        keys_at = plan.heads * (1 + plan.gated)
        values_at = keys_at + plan.kv_heads * (not plan.values_are_keys)
        kernels.place_kernel[count, plan.heads + 2 * plan.kv_heads * (plan.source is None)](
            *(projected, queries, tokens.table, self._norms, self._cos_sin, projected.shape[1]),
            *(plan.heads, plan.kv_heads, keys_at, values_at, self._cache_at, tokens.cache_width),
            *(self._normed, self._pairs, self._rope_length, self._epsilon, float(plan.scale)),
            *(float(plan.growth[0]), int(plan.growth[1])),
            **self._sizes,
            **launch_options(),
        )
        if count <= FEW_TOKENS:
            prepared = reader.empty(count, None, is_dense=False)
            self._attend(queries, projected, tokens, None, reader.target(prepared))
            return prepared
        y = projected.new_empty(count, plan.output_columns)
        for start in range(0, count, _QUERIES_AT_ONCE):
            part, end = slice(start, start + _QUERIES_AT_ONCE), start + _QUERIES_AT_ONCE
            assert tokens.cache is not None
            cache = tokens.cache[: len(tokens.cache) - max(count - end, 0)]
            own = Tokens(tokens.table[:, part], tokens.cache_width, cache)
            self._prefill(queries[part], projected[part], own, y[part])
        return reader.prepare(y)

    def _prefill(self, queries: Tensor, projected: Tensor, tokens: Tokens, y: Tensor) -> None:
        plan, count, cache = self._plan, len(queries), tokens.cache
        assert cache is not None
        seen = min(len(cache), count - 1 + (plan.window or len(cache)))
        kv_width, mask_rows = (
            2 * plan.kv_heads * plan.head_size,
            count * plan.heads // plan.kv_heads,
        )
        if seen * max(kv_width, mask_rows) > _MOST_ELEMENTS:
            own = Tokens(tokens.table.contiguous(), tokens.cache_width)
            self._attend(queries, projected, own, y, ABSENT)
            return
        y.view(queries.shape).copy_(self._by_torch(queries, cache[-seen:]))
        if plan.gated:
            both = projected[:, : 2 * plan.output_columns].unflatten(1, (plan.heads, 2, -1))
            y.view(queries.shape).mul_(both[:, :, 1].sigmoid())

    def _attend(
        self,
        queries: Tensor,
        projected: Tensor,
        tokens: Tokens,
        y: Tensor | None,
        target: tuple[Any, ...],
    ) -> None:
        plan, count = self._plan, len(queries)
        splits = 2 if compiler_target()[0] == "interpreter" else _SPLITS
        partials = projected.new_empty(count, plan.heads, splits, plan.head_size + 2)
        group, is_lean = plan.heads // plan.kv_heads, plan.head_size * queries.itemsize <= 256
        kernels.attend_kernel[count, plan.kv_heads, splits](
            *(queries, partials, tokens.table, group, plan.kv_heads),
            *(self._cache_at, tokens.cache_width, plan.window or 2**31 - 1),
            **self._sizes,
            query_block=max(16, triton.next_power_of_2(group)),
            key_block=32 if is_lean else 16,
            **launch_options(num_warps=4 if is_lean else 8, num_stages=2 if is_lean else 1),
        )
        kernels.fold_kernel[count, blocks_of(plan.output_columns)](
            *(partials, projected if plan.gated else None, y, target, projected.shape[1]),
            *(plan.heads, plan.head_size, splits),
            **launch_options(),
        )

    def _by_torch(self, queries: Tensor, cache: Tensor) -> Tensor:
        """The heads that share keys are taken as further queries, which every back end can do."""
        plan, count, window = self._plan, len(queries), self._plan.window or len(cache)
        rows = cache.narrow(1, self._cache_at, 2 * plan.kv_heads * plan.head_size)
        # A view would keep the stride of all blocks together, and pass int32 far sooner.
        keys, values = rows.unflatten(1, (2, 1, plan.kv_heads, -1)).movedim(0, 3).contiguous()
        positions = torch.arange(len(cache), device=cache.device)
        back = (
            positions[-count:, None].repeat_interleave(plan.heads // plan.kv_heads, 0) - positions
        )
        grouped = queries.unflatten(1, (plan.kv_heads, -1)).transpose(0, 1).flatten(1, 2)
        with without_cudnn():
            y = torch.nn.functional.scaled_dot_product_attention(
                grouped[None], keys, values, (back >= 0) & (back < window), scale=1
            )
        return torch.unflatten(y[0], 1, (count, -1)).transpose(0, 1).flatten(1, 2)
