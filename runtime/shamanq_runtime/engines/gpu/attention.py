"""One block's attention: three launches between its products."""

from dataclasses import dataclass

import numpy as np
import torch
import triton
from torch import Tensor

from ...families.architecture import Attention
from ...families.rope import Rope
from ...kernels.triton import attention as kernels
from .device import compiler_target, launch_options
from .inputs import FEW_TOKENS, InputForms, Prepared, blocks_of
from .loading import Loader

_SPLITS = 32  # of the positions that a token sees


@dataclass(frozen=True, slots=True)
class Tokens:
    table: Tensor  # int64 [5, tokens], as the kernels read it
    cache_width: int
    is_one_sequence: bool = False  # as more than FEW_TOKENS always are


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
        gates, group = projected if plan.gated else None, plan.heads // plan.kv_heads
        cache = group, plan.kv_heads, self._cache_at, tokens.cache_width, plan.window or 2**31 - 1
        is_lean = plan.head_size * queries.itemsize <= 256
        options = launch_options(num_warps=4 if is_lean else 8, num_stages=2 if is_lean else 1)
        options |= {"key_block": 32 if is_lean else 16, **self._sizes}
        if count > FEW_TOKENS:
            y, query_block = projected.new_empty(count, plan.output_columns), 64 if is_lean else 16
            kernels.prompt_kernel[plan.heads, triton.cdiv(count, query_block)](
                *(queries, gates, y, tokens.table, count, projected.shape[1], *cache),
                query_block=query_block,
                **options,
            )
            return reader.prepare(y)
        splits = 2 if compiler_target()[0] == "interpreter" else _SPLITS
        partials = projected.new_empty(count, plan.heads, splits, plan.head_size + 2)
        kernels.attend_kernel[count, plan.kv_heads, splits](
            *(queries, partials, tokens.table, *cache),
            query_block=max(16, triton.next_power_of_2(group)),
            **options,
        )
        prepared = reader.empty(count, None, is_dense=False)
        kernels.fold_kernel[count, blocks_of(plan.output_columns)](
            *(partials, gates, reader.target(prepared), projected.shape[1]),
            *(plan.heads, plan.head_size, splits),
            **launch_options(),
        )
        return prepared
