"""One block's attention: three launches between its products, or torch's for a long prompt."""

from dataclasses import dataclass

import numpy as np
import torch
import triton
from torch import Tensor

from ...families.architecture import Attention
from ...families.rope import Rope
from ...kernels.triton import attention as kernels
from .device import compiler_target, launch_options
from .graphs import without_cudnn
from .launch import FEW_TOKENS
from .loading import Loader

_SPLITS = 32  # of the positions that a token sees
_MOST_ELEMENTS = 2**31 - 1  # of one tensor, since torch's attention works out offsets in int32


@dataclass(frozen=True, slots=True)
class Tokens:
    table: Tensor  # int64 [4, tokens], as the kernels read it
    cache_width: int
    cache: Tensor | None = None  # up to the last of them, if they are all of one sequence


def turns_of(rope: Rope | None, context: int) -> Tensor:
    """[short or long, positions, cosines or sines, pairs]"""
    if rope is None:
        return torch.zeros(1, 1, 2, 0)
    both = torch.tensor([own for own in (rope.frequencies, rope.long_frequencies) if own])
    angles = torch.arange(context)[:, None] * both[:, None].float()
    return rope.gain * torch.stack([angles.cos(), angles.sin()], 2)


class AttentionLayer:
    def __init__(
        self, loader: Loader, prefix: str, plan: Attention, turns: Tensor, cache_at: int
    ) -> None:
        self._plan, self._cache_at, self._dtype = plan, cache_at, loader.on.dtype
        norms = np.ones((3, plan.head_size), np.float32)
        self._normed = 4 * plan.norms_values
        for kind, name in enumerate((plan.q_norm, plan.k_norm)):
            if name:
                norms[kind] = loader.weights.norm(f"{prefix}.{name}", plan.head_size)[0]
                self._normed += 1 << kind
        self._norms, self._epsilon = loader.on.take(norms), float(loader.plan.norm_epsilon)
        self._turns = turns if turns.numel() else self._norms  # then never read
        self._turns_length, self._pairs = turns.shape[1] * (len(turns) - 1), turns.shape[3]
        self._sizes = {
            "size": plan.head_size,
            "block": max(16, triton.next_power_of_2(plan.head_size)),
        }

    def __call__(self, projected: Tensor, tokens: Tokens) -> Tensor:
        """[tokens, queries, keys and values] → [tokens, heads · head size]"""
        plan, count = self._plan, len(projected)
        queries = projected.new_empty((count, plan.heads, plan.head_size), dtype=self._dtype)
        values_at = plan.heads + plan.kv_heads * (not plan.values_are_keys)
        kernels.place_kernel[count, plan.heads + 2 * plan.kv_heads * (plan.source is None)](
            *(projected, queries, tokens.table, self._norms, self._turns, projected.shape[1]),
            *(plan.heads, plan.kv_heads, values_at, self._cache_at, tokens.cache_width),
            *(self._normed, self._pairs, self._turns_length, self._epsilon, float(plan.scale)),
            *(float(plan.growth[0]), int(plan.growth[1])),
            **self._sizes,
            **launch_options(),
        )
        if count <= FEW_TOKENS:
            return self._few(queries, tokens)
        assert tokens.cache is not None
        seen = min(len(tokens.cache), count - 1 + (plan.window or len(tokens.cache)))
        kv_width, mask_rows = (
            2 * plan.kv_heads * plan.head_size,
            count * plan.heads // plan.kv_heads,
        )
        if seen * max(kv_width, mask_rows) > _MOST_ELEMENTS:
            return self._few(queries, tokens)
        return self._many(queries, tokens.cache[-seen:])

    def _few(self, queries: Tensor, tokens: Tokens) -> Tensor:
        plan, count = self._plan, len(queries)
        splits = 2 if compiler_target()[0] == "interpreter" else _SPLITS
        y = queries.new_empty((count, plan.output_columns), dtype=torch.float32)
        partials = y.new_empty(count, plan.heads, splits, plan.head_size + 2)
        group, is_lean = plan.heads // plan.kv_heads, plan.head_size * queries.itemsize <= 256
        kernels.attend_kernel[count, plan.kv_heads, splits](
            *(queries, partials, tokens.table, group, plan.kv_heads),
            *(self._cache_at, tokens.cache_width, plan.window or 2**31 - 1),
            **self._sizes,
            query_block=max(16, triton.next_power_of_2(group)),
            key_block=32 if is_lean else 16,
            **launch_options(num_warps=4 if is_lean else 8, num_stages=2 if is_lean else 1),
        )
        kernels.fold_kernel[count * plan.heads,](
            partials, y, **self._sizes, splits=splits, **launch_options()
        )
        return y

    def _many(self, queries: Tensor, cache: Tensor) -> Tensor:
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
        return torch.unflatten(y[0], 1, (count, -1)).transpose(0, 1).flatten(1).float().contiguous()
