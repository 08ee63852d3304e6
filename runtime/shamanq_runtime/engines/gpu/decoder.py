"""The forward pass of any Architecture."""

from functools import cache

import torch
from torch import Tensor

from shamanq_formats.reader import PackedFile

from ...families.architecture import Architecture, Attention, BlockPlan, SideInputs
from ...families.recurrent import DeltaNet
from ...kernels.triton.attention import ID, POSITION
from .attention import AttentionLayer, Tokens, rope_cos_sin
from .delta_net import DeltaNetLayer
from .device import Device
from .feed_forward import ExpertsLayer, MlpLayer
from .inputs import InputForms, Prepared
from .loading import Loader
from .norms import NO_NORM, Norm, add_and_norm
from .products import LinearGroup
from .tables import table_on


class _Block:
    """One block, which changes the residual stream in place.

    Where it can, the product that adds to the residual stream also prepares it for the next one.
    """

    def __init__(
        self, loader: Loader, plan: BlockPlan, mixer: AttentionLayer | DeltaNetLayer
    ) -> None:
        prefix = plan.prefix
        sizes = plan.mixer
        hidden = loader.plan.hidden
        self._mixer = mixer
        self._added = loader.plan.update_scale
        norm = loader.norm(prefix, plan.mixer_norm)
        self._inputs = loader.layers(prefix, sizes.inputs, hidden, sizes.input_rows, norm)
        self.input = self._inputs.input
        self._out = loader.layers(prefix, (sizes.out,), sizes.output_columns, hidden)
        self._mixer_out_norm = loader.norm(prefix, plan.mixer_out_norm)
        self._feed_out_norm = loader.norm(prefix, plan.feed_out_norm)
        norm = loader.norm(prefix, plan.feed_norm)
        self._mlp = plan.mlp and MlpLayer(loader, prefix, plan.mlp, norm)
        self._experts = plan.experts and ExpertsLayer(loader, prefix, plan.experts, norm)
        self._scale = 1.0
        self._activation = loader.activation
        if plan.stream_scale:
            self._scale = float(loader.weights.floats(f"{prefix}.{plan.stream_scale}", 1)[0])
        if side := loader.plan.side_inputs:
            self._side_gate = loader.layers(prefix, (side.block_gate,), hidden, side.size)
            self._side_out = loader.layers(prefix, (side.block_projection,), side.size, hidden)
            self._side_norm = loader.norm(prefix, side.block_norm)

    def __call__(
        self,
        stream: Tensor,
        x: Prepared | None,
        tokens: Tokens,
        side: Tensor | None,
        reader: InputForms | None,
    ) -> Prepared | None:
        """Run the block, and return the residual stream prepared for `reader` if that came free.

        `x` is the residual stream as the block before prepared it, or None.
        """
        mixed = self._mixer(self._inputs(x or stream), tokens, self._out.input)
        feed_input = self._mlp.up.input if self._mlp else None
        x = self._add(stream, self._out, mixed, self._mixer_out_norm, 1, feed_input)
        if side is None:
            return self._feed(stream, x, self._scale, reader)
        gates = self._side_gate(self._feed(stream, x, 1, self._side_gate.input) or stream)
        x = self._side_out.input.prepare(gates, None, self._activation, side)
        return self._add(stream, self._side_out, x, self._side_norm, self._scale, reader)

    def _feed(
        self, stream: Tensor, x: Prepared | None, scale: float, reader: InputForms | None
    ) -> Prepared | None:
        mlp = self._mlp
        experts = self._experts
        norm = self._feed_out_norm
        shares = None
        if mlp:
            x = x or mlp.up.input.prepare(stream)
            if mlp.is_plain and not experts:
                return self._add(stream, mlp.down, mlp.activations(x), norm, scale, reader)
            update = mlp(x, stream)
            if experts:
                outputs, weights = experts(stream)
                add_and_norm(outputs, update, experts.out_norm, weights)
        elif experts:
            update, shares = experts(stream)
        add_and_norm(update, stream, norm, shares, scale, scale * self._added)
        return None

    def _add(
        self,
        stream: Tensor,
        group: LinearGroup,
        x: Prepared,
        norm: Norm,
        scale: float,
        reader: InputForms | None,
    ) -> Prepared | None:
        if norm is not NO_NORM or scale != 1:
            add_and_norm(group(x), stream, norm, None, scale, scale * self._added)
        elif reader:
            return group.feed(x, reader, into=(stream, self._added))
        else:
            group(x, into=(stream, self._added))
        return None


class _SideEmbedding:
    def __init__(self, loader: Loader, plan: SideInputs) -> None:
        hidden = loader.plan.hidden
        width = plan.size * len(loader.plan.blocks)
        on = loader.on
        (projection,) = loader.weights.linears("", (plan.projection,), hidden, width)
        self._projection = loader.dense(projection)
        self._table = table_on(*loader.weights.table(plan.table, width), on)
        self._norm = loader.norm("", plan.norm, plan.size)
        self._size = plan.size

    def __call__(self, ids: Tensor, stream: Tensor) -> Tensor:
        """Return the per-layer embeddings: [blocks, tokens, size]."""
        projected = self._projection(stream * stream.shape[1] ** -0.5).view(-1, self._size)
        rows = self._table.rows(ids).view(-1, self._size)
        add_and_norm(projected, rows, self._norm, None, (self._size / 2) ** 0.5, 0.5**0.5)
        return rows.view(len(ids), -1, self._size).transpose(0, 1)


class Decoder:
    def __init__(self, file: PackedFile, plan: Architecture, on: Device, context: int) -> None:
        loader = Loader(file, plan, on)
        self._plan = plan
        cos_sin = cache(lambda rope: rope_cos_sin(rope, context).to(on.device))
        self._blocks: list[_Block] = []
        cache_at: dict[int, int] = {}  # where each block's keys begin, in a row of the cache
        self.cache_width = self.state_size = 0
        for index, block in enumerate(plan.blocks):
            mixer: AttentionLayer | DeltaNetLayer
            sizes = block.mixer
            if isinstance(sizes, DeltaNet):
                mixer = DeltaNetLayer(loader, block.prefix, sizes, self.state_size)
                self.state_size = mixer.state_end
            else:
                assert isinstance(sizes, Attention)  # the loader has refused the other mixers
                loader.weights.check_attention(index, sizes)
                if sizes.source is None:
                    cache_at[index] = self.cache_width
                    self.cache_width += 2 * sizes.kv_heads * sizes.head_size
                else:
                    cache_at[index] = cache_at[sizes.source]
                mixer = AttentionLayer(
                    loader, block.prefix, sizes, cos_sin(sizes.rope), cache_at[index]
                )
            self._blocks.append(_Block(loader, block, mixer))
        table = cache(lambda name: table_on(*loader.weights.table(name, plan.hidden), on))
        self._embedding = table(plan.embedding)
        self._head = table(file.manifest.tied.get(plan.head, plan.head))
        self._positions = on.take(loader.weights.positions(context)) if plan.positions else None
        self._side = plan.side_inputs and _SideEmbedding(loader, plan.side_inputs)
        self._final_norm = loader.norm("", plan.final_norm)
        loader.weights.check_all_used()

    def __call__(self, tokens: Tokens, scored: int) -> Tensor:
        """Return the logits of the last `scored` tokens. In decode, the host waits for nothing."""
        plan = self._plan
        ids = tokens.table[ID.value]
        stream = self._embedding.rows(ids)
        if plan.embedding_scale != 1:
            stream *= plan.embedding_scale
        if self._positions is not None:
            stream += self._positions[tokens.table[POSITION.value]]
        sides = self._side(ids, stream) if self._side else [None] * len(self._blocks)
        readers = [*(block.input for block in self._blocks[1:]), None]
        x = None
        for block, side, reader in zip(self._blocks, sides, readers, strict=True):
            x = block(stream, x, tokens, side, reader)
        if not scored:
            return stream.new_empty(0, 0)
        # A copy is aligned as the kernels were compiled for.
        last = stream[-scored:].clone() if scored < len(stream) else stream
        normed = add_and_norm(
            last, torch.empty_like(last), self._final_norm, None, 0, plan.logit_scale
        )
        logits = self._head.logits(normed)
        if plan.logit_cap:
            logits.div_(plan.logit_cap).tanh_().mul_(plan.logit_cap)
        return logits
