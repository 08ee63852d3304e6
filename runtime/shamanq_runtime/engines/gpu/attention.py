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

_SPLITS = 32  # a token's positions are attended to in so many parallel parts


@dataclass(frozen=True, slots=True)
class Tokens:
    """The tokens of one forward pass."""

    table: Tensor  # int64 [5, tokens], whose rows kernels/triton/attention.py names
    cache_width: int
    is_one_sequence: bool = False  # always true for more than FEW_TOKENS


def rope_cos_sin(rope: Rope | None, context: int) -> Tensor:
    """Return RoPE's table: [short or long, positions, cosines or sines, pairs]."""
    if rope is None:
        return torch.zeros(1, 1, 2, 0)
    both = torch.tensor([form for form in (rope.frequencies, rope.long_frequencies) if form])
    angles = torch.arange(context)[:, None] * both[:, None].float()
    return rope.gain * torch.stack([angles.cos(), angles.sin()], 2)


class AttentionLayer:
    def __init__(
        self, loader: Loader, prefix: str, plan: Attention, cos_sin: Tensor, cache_at: int
    ) -> None:
        self._plan = plan
        self._cache_at = cache_at
        self._dtype = loader.on.dtype
        norms = np.ones((3, plan.head_size), np.float32)
        self._normed = 0b100 if plan.norms_values else 0  # a bit each for queries, keys and values
        for kind, name in enumerate((plan.q_norm, plan.k_norm)):
            if name:
                norms[kind] = loader.weights.norm(f"{prefix}.{name}", plan.head_size)[0]
                self._normed |= 1 << kind
        self._norms = loader.on.take(norms)
        self._epsilon = float(loader.plan.norm_epsilon)
        # Without RoPE, the kernel never reads this pointer, so any tensor will do.
        self._cos_sin = cos_sin if cos_sin.numel() else self._norms
        self._rope_length = cos_sin.shape[1] * (len(cos_sin) - 1)  # 0 without long frequencies
        self._pairs = cos_sin.shape[3]
        self._sizes = {
            "size": plan.head_size,
            "block": max(16, triton.next_power_of_2(plan.head_size)),
        }

    def __call__(self, projected: Tensor, tokens: Tokens, reader: InputForms) -> Prepared:
        """Attend with the projected queries, keys and values. Prepare the result for `reader`."""
        plan = self._plan
        count = len(projected)
        queries = projected.new_empty((count, plan.heads, plan.head_size), dtype=self._dtype)
        keys_at = 2 * plan.heads if plan.gated else plan.heads
        values_at = keys_at if plan.values_are_keys else keys_at + plan.kv_heads
        placed_heads = plan.heads + 2 * plan.kv_heads if plan.source is None else plan.heads
        kernels.place_kernel[count, placed_heads](
            projected=projected,
            queries=queries,
            table=tokens.table,
            norms=self._norms,
            cos_sin=self._cos_sin,
            width=projected.shape[1],
            heads=plan.heads,
            kv_heads=plan.kv_heads,
            keys_at=keys_at,
            values_at=values_at,
            cache_at=self._cache_at,
            cache_width=tokens.cache_width,
            normed=self._normed,
            pairs=self._pairs,
            rope_length=self._rope_length,
            epsilon=self._epsilon,
            scale=float(plan.scale),
            growth=float(plan.growth[0]),
            growth_length=int(plan.growth[1]),
            **self._sizes,
            **launch_options(),
        )
        gates = projected if plan.gated else None
        group = plan.heads // plan.kv_heads
        is_lean = plan.head_size * queries.itemsize <= 256
        options = launch_options(num_warps=4 if is_lean else 8, num_stages=2 if is_lean else 1)
        options |= {"key_block": 32 if is_lean else 16, **self._sizes}
        if count > FEW_TOKENS:
            y = projected.new_empty(count, plan.output_columns)
            query_block = 64 if is_lean else 16
            kernels.prompt_kernel[plan.heads, triton.cdiv(count, query_block)](
                queries=queries,
                projected=gates,
                y=y,
                table=tokens.table,
                tokens=count,
                width=projected.shape[1],
                group=group,
                kv_heads=plan.kv_heads,
                cache_at=self._cache_at,
                cache_width=tokens.cache_width,
                window=plan.window or 2**31 - 1,
                query_block=query_block,
                **options,
            )
            return reader.prepare(y)
        splits = 2 if compiler_target()[0] == "interpreter" else _SPLITS
        partials = projected.new_empty(count, plan.heads, splits, plan.head_size + 2)
        kernels.attend_kernel[count, plan.kv_heads, splits](
            queries=queries,
            partials=partials,
            table=tokens.table,
            group=group,
            kv_heads=plan.kv_heads,
            cache_at=self._cache_at,
            cache_width=tokens.cache_width,
            window=plan.window or 2**31 - 1,
            query_block=max(16, triton.next_power_of_2(group)),
            **options,
        )
        prepared = reader.empty(count, None, is_dense=False)
        kernels.fold_kernel[count, blocks_of(plan.output_columns)](
            partials=partials,
            projected=gates,
            target=reader.target(prepared),
            width=projected.shape[1],
            heads=plan.heads,
            size=plan.head_size,
            splits=splits,
            **launch_options(),
        )
        return prepared
