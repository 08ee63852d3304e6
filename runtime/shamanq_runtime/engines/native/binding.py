"""Build the C description of a model."""

from itertools import count

import numpy as np

from shamanq_formats.dtypes import Array
from shamanq_formats.reader import PackedFile

from ...families.architecture import (
    Architecture,
    Attention,
    BlockPlan,
    Experts,
    Latent,
    Mlp,
    SideInputs,
)
from ...families.recurrent import DeltaNet, Mamba, Recurrent, ShortConvolution
from ...families.rope import Rope
from ...families.unsupported import UnsupportedError
from ...kernels.cpu import abi
from ...kernels.cpu.runner import address, bind_dense, bind_linear, bind_table
from ..weights import ACTIVATIONS, Linear, Weights

_RECURRENT_KINDS = {
    DeltaNet: abi.DELTA_NET,
    Mamba: abi.MAMBA,
    ShortConvolution: abi.SHORT_CONVOLUTION,
}


class BoundModel:
    """`struct` points into the file and into arrays that this object keeps alive."""

    def __init__(self, file: PackedFile, architecture: Architecture, context: int) -> None:
        self._weights = Weights(file, architecture)
        self._plan = architecture
        self._arrays: list[Array] = []
        self._ropes = list(
            dict.fromkeys(attention.rope for attention in architecture.attentions if attention.rope)
        )
        if len(self._ropes) > abi.ROPES:
            raise UnsupportedError("room for so many kinds of RoPE")
        self.struct = self._model(context)
        self._weights.check_all_used()

    def _model(self, context: int) -> abi.Model:
        plan = self._plan
        blocks = (abi.Block * len(plan.blocks))(*map(self._block, count(), plan.blocks))
        final = self._weights.norm(plan.final_norm, plan.hidden)
        return abi.Model(
            hidden=plan.hidden,
            block_count=len(blocks),
            activation=ACTIVATIONS[plan.activation],
            gated=plan.gated,
            centered_norm=plan.centered_norm,
            norm_epsilon=plan.norm_epsilon,
            embedding_scale=plan.embedding_scale,
            update_scale=plan.update_scale,
            gate_alpha=plan.clamped_gate.alpha if plan.clamped_gate else 0,
            gate_limit=plan.clamped_gate.limit if plan.clamped_gate else 0,
            positions=self._keep(self._weights.positions(context)) if plan.positions else None,
            ropes=tuple(map(self._rope, self._ropes)),
            blocks=blocks,
            final_norm=tuple(v if v is None else self._keep(v * plan.logit_scale) for v in final),
            embedding=self._table(plan.embedding, plan.hidden),
            head=self._table(plan.head, plan.hidden),
            side=self._side_embedding(plan.side_inputs) if plan.side_inputs else (),
        )

    def _block(self, index: int, block: BlockPlan) -> abi.Block:
        prefix, mixer, hidden = block.prefix, block.mixer, self._plan.hidden
        bound = abi.Block(stream_scale=1, in_count=len(mixer.inputs))
        if isinstance(mixer, Attention):
            bound.mixer = abi.ATTENDS
            bound.attention = self._attention(index, prefix, mixer)
        else:
            bound.mixer = _RECURRENT_KINDS[type(mixer)]
            bound.recurrent = self._recurrent(prefix, mixer)
        inputs = self._weights.linears(prefix, mixer.inputs, hidden, mixer.input_rows)
        bound.inputs = tuple(map(self._linear, inputs))
        bound.out = self._layer(prefix, mixer.out, mixer.output_columns, hidden)
        for name in ("mixer_norm", "mixer_out_norm", "feed_norm", "feed_out_norm"):
            setattr(bound, name, self._norm(prefix, getattr(block, name), hidden))
        if block.mlp:
            bound.mlp = self._mlp(prefix, block.mlp)
        if block.experts:
            bound.experts = self._experts(prefix, block.experts)
        if side := self._plan.side_inputs:
            bound.side = abi.SideInput(
                self._layer(prefix, side.block_gate, hidden, side.size),
                self._layer(prefix, side.block_projection, side.size, hidden),
                self._norm(prefix, side.block_norm, hidden),
            )
        if block.stream_scale:
            bound.stream_scale = self._weights.floats(f"{prefix}.{block.stream_scale}", 1)[0]
        return bound

    def _attention(self, index: int, prefix: str, attention: Attention) -> abi.Attention:
        self._weights.check_attention(index, attention)
        bound = abi.Attention(
            heads=attention.heads,
            kv_heads=attention.kv_heads,
            head_size=attention.head_size,
            window=attention.window,
            rope=self._ropes.index(attention.rope) if attention.rope else -1,
            source=index if attention.source is None else attention.source,
            values_are_keys=attention.values_are_keys,
            gated=attention.gated,
            scale=attention.scale,
            growth=attention.growth[0],
            growth_length=attention.growth[1],
            q_norm=self._norm(prefix, attention.q_norm, attention.head_size),
            k_norm=self._norm(prefix, attention.k_norm, attention.head_size),
            v_norm=(self._keep(np.ones(attention.head_size, np.float32)),)
            if attention.norms_values
            else (),
        )
        if attention.sinks:
            sinks = self._weights.floats(f"{prefix}.{attention.sinks}", attention.heads)
            bound.sinks = self._keep(sinks)
        if attention.latent:
            bound.latent = self._latent(prefix, attention, attention.latent)
        return bound

    def _latent(self, prefix: str, attention: Attention, latent: Latent) -> abi.Latent:
        # The C code finds the latent by the rows of the first layer.
        query_rows = latent.query_rank or attention.query_rows
        self._weights.linears(prefix, attention.inputs[:1], self._plan.hidden, query_rows)
        keys, values = self._weights.latent_matrices(prefix, attention.heads, latent)
        self._arrays += keys, values
        bound = abi.Latent(
            rank=latent.rank,
            is_interleaved=latent.is_interleaved,
            epsilon=latent.epsilon,
            norm=self._norm(prefix, latent.norm, latent.rank),
            keys=bind_dense(keys),
            values=bind_dense(values),
        )
        if rank := latent.query_rank:
            bound.query_norm = self._norm(prefix, latent.query_norm, rank)
            bound.query_up = self._layer(prefix, latent.query_up, rank, attention.query_rows)
        return bound

    def _recurrent(self, prefix: str, mixer: Recurrent) -> abi.Recurrent:
        weights = self._weights
        bias = weights.optional_floats(f"{prefix}.{mixer.convolution}.bias", mixer.channels)
        bound = abi.Recurrent(
            first_channel=mixer.first_channel,
            channels=mixer.channels,
            taps=mixer.taps,
            convolution=self._keep(weights.convolution(prefix, mixer)),
            convolution_bias=self._keep(bias),
        )
        if isinstance(mixer, ShortConvolution):
            return bound
        parts = weights.linear_attention(prefix, mixer)
        bound.key_heads = mixer.key_heads
        bound.value_heads = mixer.value_heads
        bound.key_size = mixer.key_size
        bound.value_size = mixer.value_size
        bound.rate = self._keep(parts.rate)
        bound.step_bias = self._keep(parts.step_bias)
        bound.norm = abi.Norm(self._keep(parts.norm))
        if isinstance(mixer, Mamba):
            bound.skip = self._keep(weights.floats(f"{prefix}.{mixer.skip}", mixer.value_heads))
            bound.least_step, bound.most_step = mixer.step_limits
        return bound

    def _mlp(self, prefix: str, mlp: Mlp) -> abi.Mlp:
        up, down = self._weights.mlp(prefix, mlp)
        hidden = self._plan.hidden
        return abi.Mlp(
            up=tuple(map(self._linear, up)),
            down=self._linear(down),
            up_count=len(up),
            out_gate=self._layer(prefix, mlp.out_gate, hidden, 1) if mlp.out_gate else (),
            out_norm=self._norm(prefix, mlp.out_norm, hidden),
        )

    def _experts(self, prefix: str, experts: Experts) -> abi.Experts:
        layers = self._weights.experts(prefix, experts)
        hidden = self._plan.hidden
        expert_count = layers[0].layer.rows
        floats = self._weights.floats
        router, up, down = map(self._linear, layers)
        bound = abi.Experts(
            count=expert_count,
            chosen=experts.chosen,
            normalizes=experts.normalizes,
            is_sigmoid=experts.is_sigmoid,
            groups=experts.groups,
            chosen_groups=experts.chosen_groups,
            router=router,
            up=up,
            down=down,
            scales=self._keep(self._weights.expert_scales(prefix, experts, expert_count)),
            in_norm=self._norm(prefix, experts.in_norm, hidden),
            out_norm=self._norm(prefix, experts.out_norm, hidden),
        )
        if experts.choice_bias:
            bound.choice_bias = self._keep(floats(f"{prefix}.{experts.choice_bias}", expert_count))
        if experts.router_scale:
            scale = floats(f"{prefix}.{experts.router_scale}", hidden)
            bound.router_norm = abi.Norm(self._keep(scale * hidden**-0.5))
        return bound

    def _side_embedding(self, side: SideInputs) -> abi.SideEmbedding:
        width = side.size * len(self._plan.blocks)
        projection = self._layer("", side.projection, self._plan.hidden, width)
        norm = self._norm("", side.norm, side.size)
        return abi.SideEmbedding(side.size, self._table(side.table, width), projection, norm)

    def _rope(self, rope: Rope) -> abi.Rope:
        both = np.array([rope.frequencies, rope.long_frequencies or rope.frequencies], np.float32)
        return abi.Rope(tuple(self._keep(row.copy()) for row in both), both.shape[1], rope.gain)

    def _layer(self, prefix: str, name: str, columns: int, rows: int) -> abi.Linear:
        return self._linear(*self._weights.linears(prefix, (name,), columns, rows))

    def _linear(self, linear: Linear) -> abi.Linear:
        self._arrays += linear.parts.values()
        if linear.layer.is_packed:
            bound = bind_linear(linear.layer, linear.parts)
            self._arrays += bound.keep_alive.values()
            return bound
        dense = bind_dense(linear.parts["weight"])
        bias = address(linear.parts.get("bias"))
        return abi.Linear(linear.layer.rows, linear.layer.columns, bias=bias, dense=dense)

    def _table(self, name: str, columns: int) -> abi.Table:
        bound = bind_table(*self._weights.table(name, columns))
        self._arrays += bound.keep_alive.values()
        return bound

    def _norm(self, prefix: str, name: str | None, size: int) -> abi.Norm:
        if name is None:
            return abi.Norm()
        return abi.Norm(*map(self._keep, self._weights.norm(f"{prefix}.{name}".lstrip("."), size)))

    def _keep(self, array: Array | None) -> int | None:
        """Return an array's address, and keep it alive as long as the model."""
        if array is not None:
            self._arrays.append(array)
        return address(array)
