"""Quantize a model to filtered signs. This is GPTQ's algorithm, with a trellis code for rounding.

An error E in a layer's weight costs about ½ tr(G E H Eᵀ) nats a token. H is the Hessian of GPTQ,
the mean of x xᵀ over the layer's inputs x. G is its counterpart on the output side, the mean of
δ δᵀ over the loss's gradients δ at the layer's outputs.

1. `measure_sensitivity` gathers H and G in one pass forwards and backwards. It scales and rotates
   them, so that the weights look Gaussian, and saves their LDL factors.
2. The allocator, which both methods share, gives each segment of 128 rows a rate from its cost.
3. `quantize_layers` rounds each layer column by column, and `run_ldlq` feeds every rounding error
   into the columns and rows that are still to come.

It differs from GPTQ in three ways. A Viterbi search rounds 128 weights of a column together. Errors
are also fed between rows, by G. And the Hessians all come from the teacher, not from the blocks
that are quantized so far, so the blocks are independent and one measurement serves every size.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial

import torch
from torch import Tensor

from shamanq_formats.manifest import Layer

from ..allocate.layers import Layers, planned_layers
from ..model.head import sampled_label_backward
from ..model.hooks import watching_gradients, with_modules
from ..model.placement import visiting
from ..model.structure import weight_of
from ..model.student import block_state
from ..model.tracing import Block
from ..plan.planner import Costs, FitEstimate
from ..run.folder import EMBEDDING_STATISTICS, WORK
from ..run.workspace import Workspace
from ..seeds import generator_for
from .embedding_statistics import EmbeddingStatistics
from .encoder import WEIGHTS_AT_ONCE, Encode
from .estimate import estimate_fit, measured_samples
from .filtered import FilteredLinear
from .ldlq import Encoding, Tile, empty_tiles
from .matrices import EncodedMatrix, assemble_layer, batches_of_matrices
from .sensitivity import GroupHessians, PreparedLayer, StoredSensitivity

_STATES = f"{WORK}/states"
_BACKWARD_UNITS = 5  # for the progress bar: a block takes about so much longer back than forwards
_TILES_AT_ONCE = 512


class TrellisMethod:
    """The method of a run in which every layer is filtered signs."""

    @staticmethod
    def estimate(costs: Costs) -> FitEstimate:
        return estimate_fit(costs)

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace

    def measure(self) -> None:
        measure_sensitivity(self.workspace, of_layers=True)

    def propose_layers(self) -> Layers:
        return planned_layers(self.workspace.structure, self.workspace.recipe)

    def quantize_blocks(self, layers: Layers, missing: Sequence[int]) -> None:
        """No block depends on another, so each process takes some of them."""
        group = self.workspace.group
        blocks = self.workspace.load_runner().blocks
        share = group.share(missing)
        total = len(group.share(blocks))
        with self.workspace.progress.task("Blocks", total, done=total - len(share)) as advance:
            for index in share:
                self.quantize_block(blocks[index], layers)
                advance()
        group.wait()

    def quantize_block(self, block: Block, layers: Layers) -> None:
        quantized, errors = quantize_layers(self.workspace, block, layers)
        with with_modules(self.workspace.load_runner().model, quantized):
            state = block_state(block.module.float(), errors)
            self.workspace.student.save_block(block.index, state)


def measure_sensitivity(workspace: Workspace, *, of_layers: bool) -> None:
    """Gather and save the Hessians of the embedding and head, and with `of_layers` the layers'.

    Each process takes some of the samples, and their sums are added.
    """
    runner = workspace.load_runner()
    folder = workspace.folder
    group = workspace.group
    stored = StoredSensitivity(folder)
    seed = workspace.recipe.text.seed

    # A resumed run measures only what it lacks, and goes back no further than it must.
    missing = group.on_rank_zero(lambda: stored.missing_groups(runner.blocks) if of_layers else {})
    has_embeddings = group.on_rank_zero(partial(folder.has, EMBEDDING_STATISTICS))
    if has_embeddings and not missing:
        return
    embeddings = None if has_embeddings else EmbeddingStatistics(runner, workspace.structure)
    order = [block.index for block in runner.turns]  # of the calls. A looped model repeats blocks
    first_turn = 0 if embeddings else min(map(order.index, missing))

    samples = workspace.load_samples()[: measured_samples(workspace.recipe)]
    indices = group.share(range(len(samples)))
    stream = runner.reversible_stream(samples, folder.path / _STATES)
    units = len(order) + _BACKWARD_UNITS * (len(order) - first_turn)
    with workspace.progress.task("Measuring", units) as advance:
        # Forwards. Each block's inputs wait on disk.
        stream.embed(indices)
        for block in runner.turns:
            with visiting(block.module):
                stream.advance(block, indices)
            advance()

        # The loss is on labels that the teacher samples, so G is the Hessian of the KL from it.
        head = runner.head.to(runner.device)
        for index in indices:
            loss_backward = partial(
                sampled_label_backward,
                head,
                generator=generator_for(seed, "labels", index),
                on_predictions=embeddings.add_predictions if embeddings else None,
            )
            stream.backward_from_loss(index, loss_backward)

        # Backwards. Hooks add each layer's x xᵀ to H and its δ δᵀ to G.
        open_sums: dict[int, list[GroupHessians]] = {}  # by block, until its earliest turn
        for turn, block in reversed([*enumerate(runner.turns)][first_turn:]):
            hessians = open_sums.pop(block.index, None) or [
                GroupHessians(runner, workspace.structure, names)
                for names in missing.get(block.index, [])
            ]
            watchers = {name: partial(sums.add, name) for sums in hessians for name in sums.names}
            with visiting(block.module):
                for index in indices:
                    of_embeddings = embeddings.watchers(index) if embeddings else {}
                    with watching_gradients(runner.model, watchers | of_embeddings):
                        stream.backward(block, index)
            if turn > order.index(block.index):
                open_sums[block.index] = hessians
            else:  # damp, scale, rotate and factor
                stored.add_up_and_save(hessians, group, samples.numel(), seed)
            for _ in range(_BACKWARD_UNITS):
                advance()
    if embeddings:
        embeddings.save(workspace)
    group.wait()
    group.on_rank_zero(partial(folder.discard, _STATES))


def quantize_layers(
    workspace: Workspace, block: Block, wanted: Mapping[str, Layer]
) -> tuple[dict[str, FilteredLinear], dict[str, float]]:
    """Encode those layers of a block that are `wanted`. Return them, and their relative errors."""
    model = workspace.load_runner().model
    encoder = workspace.load_encoder()
    stored = StoredSensitivity(workspace.folder)
    prepared: dict[str, PreparedLayer] = {}  # the scales and LDL factors from the measurement
    for names in block.groups:
        if wanted.keys() & set(names):
            prepared |= stored.load_prepared(names, encoder.device)
    records = {name: wanted[name] for name in prepared if name in wanted}

    @lru_cache(maxsize=1)  # the experts of a layer come one after the other
    def read_weight(name: str) -> Tensor:
        return weight_of(model.get_submodule(name)).detach()

    def start_encoding(name: str, expert: int) -> Encoding:
        record = records[name]
        stored_as = record.expert(expert).filter
        assert stored_as
        weight = read_weight(name)[expert] if record.experts else read_weight(name)
        return Encoding(
            weight=weight.to(encoder.device, torch.float32),
            inputs=prepared[name].inputs[expert],
            outputs=prepared[name].outputs[expert],
            rates=stored_as.rates,
        )

    encoded: dict[str, list[EncodedMatrix]] = {name: [] for name in records}
    for batch in batches_of_matrices(records, WEIGHTS_AT_ONCE[encoder.device.type]):
        encodings = [start_encoding(name, expert) for name, expert in batch]
        run_ldlq(encodings, encoder.encode)
        for name, _ in batch:
            # Popping frees each one's memory before the next batch takes as much again.
            encoded[name].append(EncodedMatrix.of(encodings.pop(0)))

    quantized = {}
    errors = {}
    for name, record in records.items():
        quantized[name], errors[name] = assemble_layer(
            name=name,
            record=record,
            matrices=encoded[name],
            bias=model.get_submodule(name).bias,
            weight_cost=prepared[name].weight_cost,
        )
    return quantized, errors


def run_ldlq(matrices: Sequence[Encoding], encode: Encode) -> None:
    """Round matrices tile by tile, with GPTQ's error feedback. This is LDLQ, on both sides.

    A tile has 128 rows and 128 columns. It needs the errors of the tiles to its left, and under a
    dense G also of those above it. So the tiles of one anti-diagonal are independent, and go to the
    encoder together with those of the other matrices.
    """
    for step in range(max(matrix.steps for matrix in matrices)):
        ready = [tile for matrix in matrices for tile in matrix.tiles_at(step)]
        # The small ones go last, so that the encoder's threads end together.
        ready.sort(key=lambda tile: tile.width * tile.height, reverse=True)
        for start in range(0, len(ready), _TILES_AT_ONCE):
            _round_tiles(ready[start : start + _TILES_AT_ONCE], encode)


def _round_tiles(tiles: Sequence[Tile], encode: Encode) -> None:
    buffers = empty_tiles(tiles)

    # target = weights + L_G · (errors of earlier rows) + (errors of earlier columns) · L_Hᵀ
    weights = [tile.matrix.write_targets(tile, buffers, slot) for slot, tile in enumerate(tiles)]

    # For each column in turn, the encoder finds the signs whose filtered values are nearest to the
    # target, and adds that column's error to the targets of the tile's later columns.
    encode(buffers)

    # error = weights - encoded values, which the later tiles make up for
    for slot, tile in enumerate(tiles):
        tile.matrix.keep_result(tile, buffers, slot, weights[slot])
