"""One block's gated DeltaNet: two launches between its products, for decode and prefill alike."""

import numpy as np
import triton
from torch import Tensor

from ...families.recurrent import DeltaNet
from ...kernels.triton import delta_net as kernels
from .attention import Tokens
from .device import launch_options
from .inputs import InputForms, Prepared
from .loading import Loader

_ENTRIES_OF_A_WARP = 1024  # of a head's matrix


class DeltaNetLayer:
    def __init__(self, loader: Loader, prefix: str, plan: DeltaNet, state_at: int) -> None:
        parts = loader.weights.linear_attention(prefix, plan)
        on = loader.on
        self._plan = plan
        self._state_at = state_at
        self._activation = loader.activation
        self._convolution = on.take(loader.weights.convolution(prefix, plan))
        self._norm = on.take(parts.norm)
        self._decays = on.take(np.stack([parts.rate, parts.step_bias], 1))
        self._epsilon = float(loader.plan.norm_epsilon)
        self._ring_at = state_at + plan.key_size * plan.output_columns
        self.state_end = self._ring_at + plan.taps * plan.channels

    def __call__(self, projected: Tensor, tokens: Tokens, reader: InputForms) -> Prepared:
        plan = self._plan
        count, width = projected.shape
        steps = count if tokens.is_one_sequence else 1
        convolved = projected.new_empty(count, plan.channels)
        kernels.convolve_kernel[count, triton.cdiv(plan.channels, kernels.CHANNELS.value)](
            projected=projected,
            y=convolved,
            table=tokens.table,
            weights=self._convolution,
            steps=steps,
            width=width,
            channels=plan.channels,
            taps=plan.taps,
            ring_at=self._ring_at,
            activation=self._activation,
            **launch_options(),
        )
        y = projected.new_empty(count, plan.output_columns)
        key_block, value_block = map(triton.next_power_of_2, (plan.key_size, plan.value_size))
        warps = min(max(key_block * value_block // _ENTRIES_OF_A_WARP, 4), 16)
        kernels.delta_kernel[count // steps, plan.value_heads](
            projected=projected,
            convolved=convolved,
            y=y,
            table=tokens.table,
            decays=self._decays,
            norm_weight=self._norm,
            epsilon=self._epsilon,
            steps=steps,
            width=width,
            key_heads=plan.key_heads,
            taps=plan.taps,
            state_at=self._state_at,
            key_size=plan.key_size,
            value_size=plan.value_size,
            key_block=key_block,
            value_block=value_block,
            **launch_options(num_warps=warps),
        )
        return reader.prepare(y)
