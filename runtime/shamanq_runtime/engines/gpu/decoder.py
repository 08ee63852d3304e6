"""The forward pass of any Architecture whose blocks all attend."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from shamanq_formats.reader import PackedFile

from ...families.architecture import (
    Architecture,
    Attention,
    BlockPlan,
    SideInputs,
    UnsupportedError,
)
from ...kernels.triton.attention import ID, POSITION
from .attention import AttentionLayer, Tokens, turns_of
from .device import Device
from .feed_forward import ExpertsLayer, MlpLayer
from .launch import Preparation
from .loading import Loader
from .norms import NO_NORM, Norm, settle
from .tables import table_on

_Update = Callable[[tuple[Tensor, float] | None], Tensor]  # may add its result into a tensor


class _Block:
    """The stream is changed in place. A product adds to it, unless a norm stands between."""

    def __init__(self, loader: Loader, plan: BlockPlan, attention: AttentionLayer) -> None:
        prefix, mixer, hidden = plan.prefix, plan.mixer, loader.plan.hidden
        self._attention, self._added = attention, loader.plan.update_scale
        self._inputs = loader.layers(prefix, mixer.inputs, hidden, mixer.input_rows)
        self._out = loader.layers(prefix, (mixer.out,), mixer.output_columns, hidden)
        self._mixer_norm = loader.norm(prefix, plan.mixer_norm)
        self._mixer_out_norm = loader.norm(prefix, plan.mixer_out_norm)
        self._feed_out_norm = loader.norm(prefix, plan.feed_out_norm)
        norm = loader.norm(prefix, plan.feed_norm)
        self._mlp = plan.mlp and MlpLayer(loader, prefix, plan.mlp, norm)
        self._experts = plan.experts and ExpertsLayer(loader, prefix, plan.experts, norm)
        self._scale, self._activation = 1.0, loader.activation
        if plan.stream_scale:
            self._scale = float(loader.weights.floats(f"{prefix}.{plan.stream_scale}", 1)[0])
        if side := loader.plan.side_inputs:
            self._side_gate = loader.layers(prefix, (side.block_gate,), hidden, side.size)
            self._side_out = loader.layers(prefix, (side.block_projection,), side.size, hidden)
            self._side_norm = loader.norm(prefix, side.block_norm)

    def __call__(self, stream: Tensor, tokens: Tokens, side: Tensor | None) -> None:
        mixed = self._attention(self._inputs(stream, Preparation(self._mixer_norm)), tokens)
        self._add(stream, lambda into: self._out(mixed, into=into), self._mixer_out_norm)
        self._feed(stream, self._scale if side is None else 1)
        if side is not None:
            x, given = self._side_gate(stream), Preparation(NO_NORM, self._activation, side)
            self._add(stream, lambda _: self._side_out(x, given), self._side_norm, self._scale)

    def _feed(self, stream: Tensor, scale: float) -> None:
        mlp, experts = self._mlp, self._experts
        if mlp and experts:
            update, (outputs, shares) = mlp.out_norm(mlp(stream, None)), experts(stream)
            settle(outputs, update, experts.out_norm, shares)
            settle(update, stream, self._feed_out_norm, None, scale, scale * self._added)
        elif experts:
            outputs, shares = experts(stream)
            settle(outputs, stream, self._feed_out_norm, shares, scale, scale * self._added)
        elif mlp:
            self._add(stream, lambda into: mlp(stream, into), self._feed_out_norm, scale)

    def _add(self, stream: Tensor, update: _Update, norm: Norm, scale: float = 1) -> None:
        if norm is NO_NORM and scale == 1:
            update((stream, self._added))
        else:
            settle(update(None), stream, norm, None, scale, scale * self._added)


class _SideEmbedding:
    def __init__(self, loader: Loader, plan: SideInputs) -> None:
        hidden, width, on = loader.plan.hidden, plan.size * len(loader.plan.blocks), loader.on
        (projection,) = loader.weights.linears("", (plan.projection,), hidden, width)
        self._projection = on.take(projection.parts["weight"]).to(on.dtype)
        self._table = table_on(*loader.weights.table(plan.table, width), on)
        self._norm, self._size = loader.norm("", plan.norm, plan.size), plan.size

    def __call__(self, ids: Tensor, stream: Tensor) -> Tensor:
        """[blocks, tokens, size]"""
        x = (stream * stream.shape[1] ** -0.5).to(self._projection.dtype)
        projected = (x @ self._projection.T).float().view(-1, self._size)
        rows = self._table.rows(ids).view(-1, self._size)
        settle(projected, rows, self._norm, None, (self._size / 2) ** 0.5, 0.5**0.5)
        return rows.view(len(ids), -1, self._size).transpose(0, 1)


class Decoder:
    def __init__(self, file: PackedFile, plan: Architecture, on: Device, context: int) -> None:
        if not all(isinstance(b.mixer, Attention) and not b.mixer.gated for b in plan.blocks):
            raise UnsupportedError("recurrent blocks and gated attention")
        loader, self._plan = Loader(file, plan, on), plan
        turns = cache(lambda rope: turns_of(rope, context).to(on.device))
        self._blocks, self.cache_width, cache_at = [], 0, list[int]()
        for index, (block, own) in enumerate(zip(plan.blocks, plan.attentions, strict=True)):
            loader.weights.check_attention(index, own)
            cache_at.append(self.cache_width if own.source is None else cache_at[own.source])
            self.cache_width += 2 * own.kv_heads * own.head_size * (own.source is None)
            attention = AttentionLayer(loader, block.prefix, own, turns(own.rope), cache_at[-1])
            self._blocks.append(_Block(loader, block, attention))
        table = cache(lambda name: table_on(*loader.weights.table(name, plan.hidden), on))
        self._embedding = table(plan.embedding)
        self._head = table(file.manifest.tied.get(plan.head, plan.head))
        self._positions = on.take(loader.weights.positions(context)) if plan.positions else None
        self._side = plan.side_inputs and _SideEmbedding(loader, plan.side_inputs)
        self._final_norm = loader.norm("", plan.final_norm)
        loader.weights.check_all_used()

    def __call__(self, tokens: Tokens, scored: int) -> Tensor:
        """The logits of the last `scored` tokens. The host neither reads nor decides anything."""
        plan, ids = self._plan, tokens.table[ID.value]
        stream = self._embedding.rows(ids)
        if plan.embedding_scale != 1:
            stream *= plan.embedding_scale
        if self._positions is not None:
            stream += self._positions[tokens.table[POSITION.value]]
        sides = self._side(ids, stream) if self._side else [None] * len(self._blocks)
        for block, side in zip(self._blocks, sides, strict=True):
            block(stream, tokens, side)
        if not scored:
            return stream.new_empty(0, 0)
        last = (
            stream[-scored:].clone() if scored < len(stream) else stream
        )  # the kernels' alignment
        normed = settle(last, torch.empty_like(last), self._final_norm, None, 0, plan.logit_scale)
        logits = self._head.logits(normed)
        return (
            logits.div_(plan.logit_cap).tanh_().mul_(plan.logit_cap) if plan.logit_cap else logits
        )
