"""Measure what each layer's error costs in KL, and prepare the layer for the encoder.

One pass forwards and backwards gives A for each input and G for each output. What is kept serves
every size of file: scales, feedback, and the cost of each segment.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from shamanq_formats.signs import padded

from ..method.curvature import TINY, diagonal_of
from ..method.head import Head, sampled_label_backward
from ..method.incoherence import InputSide, OutputSide, input_side, output_side
from ..method.moments import Moment, OutputMoment, Total, token_weights
from ..models.placement import device_of, dtype_of, visiting
from ..models.replay import Block
from ..models.structure import LayerInfo, Structure, weight_of
from ..models.teacher import Model
from ..processes import ProcessGroup
from ..progress import Progress
from ..recipe.settings import Recipe
from ..runs.folder import HELD_OUT, SENSITIVITY, TABLE_STATISTICS, WORK, RunFolder
from ..runs.tensor_files import Tensors
from ..seeds import generator_for
from .backward_stream import BackwardStream
from .statistics import watching
from .table_statistics import TableStatistics, held_out_states

_Side = TypeVar("_Side", InputSide, OutputSide)

_STATES = f"{WORK}/states"
_BACKWARD_STEPS = 5  # with its sums, a block takes about so many times as long as forwards
_TABLE_TOKENS = 1 << 14
_SIZE_ROWS = 256  # that a layer's size in its own metric is estimated from


@dataclass(frozen=True, slots=True)
class PreparedLayer:
    """Each list has one entry for each expert."""

    inputs: list[InputSide]
    outputs: list[OutputSide]
    size: float  # the KL of an error as large as the weight


@dataclass(frozen=True, slots=True)
class StoredSensitivity:
    """There is one file for the layers that share an input."""

    folder: RunFolder

    @staticmethod
    def file_of(layers: Sequence[str]) -> str:
        return f"{SENSITIVITY}/{layers[0]}"

    def costs(self, layers: Sequence[str]) -> dict[str, list[float]]:
        saved = self.folder.load(self.file_of(layers))
        return {name: saved[f"{name}.costs"].sum(0).tolist() for name in layers}

    def prepared(self, layers: Sequence[str], device: torch.device) -> dict[str, PreparedLayer]:
        saved = {k: t.to(device) for k, t in self.folder.load(self.file_of(layers)).items()}
        inputs, found = _unstacked(InputSide, saved, "input"), {}
        for name in layers:
            outputs = _unstacked(OutputSide, saved, name)
            shared = inputs * (len(outputs) // len(inputs))
            found[name] = PreparedLayer(shared, outputs, float(saved[f"{name}.size"]))
        return found


def has_dense_output(layer: LayerInfo) -> bool:
    """Feedback between rows saves a few percent, which pays where G is no larger than A."""
    return not layer.experts and layer.shape.rows <= layer.shape.columns


def input_copies(name: str, layer: LayerInfo) -> int:
    """Experts all read the same stream, but each has an inner space of its own."""
    return layer.shape.copies if name.endswith("down_proj") else 1


def measuring_bytes(name: str, layer: LayerInfo) -> int:
    """Return the size of a layer's sums, if it shares its input with no other."""
    rows, columns = layer.shape.rows, layer.shape.columns
    return int(2.5 * (input_copies(name, layer) * columns**2 + has_dense_output(layer) * rows**2))


def measured_windows(recipe: Recipe) -> int:
    """The embedding and head alone need only a few."""
    windows = recipe.first(recipe.curvature_samples)
    return (
        windows if recipe.reads_sensitivity else min(windows, -(-_TABLE_TOKENS // recipe.seq_len))
    )


def measure_sensitivity(
    model: Model,
    blocks: Sequence[Block],
    head: Head,
    samples: Tensor,
    structure: Structure,
    recipe: Recipe,
    folder: RunFolder,
    group: ProcessGroup,
    progress: Progress,
    *,
    of_layers: bool,
) -> None:
    """Save what the folder lacks. The processes share the windows, and then the preparing."""
    stored, device = StoredSensitivity(folder), device_of(model)
    missing = group.on_rank_zero(
        lambda: [
            [
                layers
                for layers in block.groups
                if of_layers and not folder.has(stored.file_of(layers))
            ]
            for block in blocks
        ]
    )
    tables = (
        None
        if group.on_rank_zero(lambda: folder.has(TABLE_STATISTICS))
        else TableStatistics(model, structure, head)
    )
    first = 0 if tables else next((index for index, groups in enumerate(missing) if groups), None)
    if first is None:
        return
    windows = samples[: measured_windows(recipe)]
    own = {window: windows[window] for window in group.share(range(len(windows)))}
    stream = BackwardStream(model, blocks, own, folder.path / _STATES)
    steps = len(blocks) + _BACKWARD_STEPS * len(blocks[first:])
    with progress.task("Measuring", steps) as advance:
        for block in blocks:
            stream.forward(block)
            advance()
        _take_through_head(stream, head.to(device), tables, recipe.seed)
        for block in reversed(blocks[first:]):
            measurements = [
                _Measurement(model, structure, layers, dtype_of(block.module))
                for layers in missing[block.index]
            ]
            _take_back(stream, block, measurements, tables)
            for measurement in measurements:
                measurement.pool(group.sum)
            # The widest goes last, when the others' sums are freed.
            measurements.sort(key=lambda measurement: measurement.width)
            for done in group.share(measurements):
                folder.save(stored.file_of(done.layers), done.prepare(windows.numel(), recipe.seed))
            for _ in range(_BACKWARD_STEPS):
                advance()
    if tables:
        found = tables.result(samples, group.sum)
        if group.is_rank_zero:
            found |= held_out_states(model, blocks, head, folder.load(HELD_OUT)["ids"])
        group.on_rank_zero(partial(folder.save, TABLE_STATISTICS, found))
    group.wait()
    group.on_rank_zero(partial(folder.discard, _STATES))


def _take_through_head(
    stream: BackwardStream, head: Head, tables: TableStatistics | None, seed: int
) -> None:
    watch = tables.add_predictions if tables else None
    for window in stream.ids:
        labels = generator_for(seed, "labels", window)
        stream.turn(window, partial(sampled_label_backward, head, generator=labels, watch=watch))


def _take_back(
    stream: BackwardStream,
    block: Block,
    measurements: Sequence["_Measurement"],
    tables: TableStatistics | None,
) -> None:
    of_layers = {name: partial(m.add, name) for m in measurements for name in m.layers}
    with visiting(block.module):
        for window in stream.ids:
            with watching(stream.model, of_layers | (tables.watchers(window) if tables else {})):
                stream.backward(block, window)


class _Measurement:
    """A of one input, and G of each layer that reads it."""

    def __init__(
        self, model: Model, structure: Structure, layers: list[str], dtype: torch.dtype
    ) -> None:
        device = device_of(model)
        self.layers, self._device = layers, device
        self._modules = {name: model.get_submodule(name) for name in layers}
        self._powers = {
            name: float(weight_of(module).flatten(0, -2)[::16].float().square().mean())
            for name, module in self._modules.items()
        }
        first = structure.layers[layers[0]]
        self.width = first.shape.columns
        copies = range(input_copies(layers[0], first))
        self._inputs = [Moment(first.shape.columns, device, dtype) for _ in copies]
        self._outputs = {
            name: OutputMoment(
                info.shape.rows, info.shape.copies, device, dtype, dense=has_dense_output(info)
            )
            for name in layers
            for info in [structure.layers[name]]
        }
        self._gradient_powers: list[Tensor] = []  # of the layers whose δ has come in this window

    def add(self, name: str, x: Tensor, delta: Tensor, counts: Sequence[int] = ()) -> None:
        x, delta = x.float(), delta.float()
        power = x.square().mean(1)
        self._outputs[name].add(delta, power, counts or [len(x)])
        self._gradient_powers.append(delta.square().sum(1) * self._powers[name])
        if len(self._gradient_powers) < len(self.layers):
            return
        weights = token_weights(power, torch.stack(self._gradient_powers).sum(0))
        self._gradient_powers.clear()
        sizes = list(counts) if len(self._inputs) > 1 else [len(x)]
        for moment, *tokens in zip(self._inputs, x.split(sizes), weights.split(sizes), strict=True):
            moment.add(*tokens)

    def pool(self, total: Total) -> None:
        for moment in self._inputs:
            moment.pool(total)
        for output in self._outputs.values():
            output.pool(total)

    def prepare(self, tokens: int, seed: int) -> Tensors:
        generator = generator_for(seed, "rotation", self.layers[0])
        moments = {name: output.result(tokens) for name, output in self._outputs.items()}
        inputs: list[InputSide] = []
        outputs: dict[str, list[OutputSide]] = {name: [] for name in self.layers}
        sizes = dict.fromkeys(self.layers, 0.0)
        stacks = {name: weight_of(module) for name, module in self._modules.items()}
        for index, summed in enumerate(self._inputs):
            a, column_power = summed.result(), torch.zeros((), device=self._device)
            a /= a.diagonal().mean().clamp_min(TINY)
            copies = slice(None) if len(self._inputs) == 1 else slice(index, index + 1)
            readers = [
                (name, weight, g)
                for name, stack in stacks.items()
                for weight, g in zip(_stacked(stack)[copies], moments[name][copies], strict=True)
            ]
            for name, weight, g in readers:
                weight, rows = weight.to(self._device, torch.float32), diagonal_of(g) + TINY
                column_power = column_power + rows @ weight.square()
                step = -(-len(weight) // _SIZE_ROWS)
                some = weight[::step]
                sizes[name] += step * float(rows[::step] @ (some @ a * some).sum(1)) / 2
            column_power = column_power / column_power.mean().clamp_min(TINY)
            inputs.append(input_side(a, summed.tokens, column_power, generator))
            for name, weight, g in readers:
                scaled = weight.to(self._device, torch.float32) / inputs[-1].s2
                row_power = scaled.square_().sum(1) / padded(scaled.shape[1])
                outputs[name].append(output_side(g, row_power, inputs[-1], generator))
        tensors = _as_tensors(inputs, "input")
        for name in self.layers:
            tensors |= _as_tensors(outputs[name], name) | {
                f"{name}.size": torch.tensor(sizes[name])
            }
        return tensors


def _stacked(weight: Tensor) -> Tensor:
    return weight if weight.ndim == 3 else weight[None]


def _as_tensors(sides: Sequence[_Side], prefix: str) -> Tensors:
    names = [part.name for part in fields(sides[0])]
    return {f"{prefix}.{n}": torch.stack([getattr(side, n) for side in sides]) for n in names}


def _unstacked(kind: type[_Side], saved: Tensors, prefix: str) -> list[_Side]:
    stacks = (saved[f"{prefix}.{part.name}"] for part in fields(kind))
    return [kind(*parts) for parts in zip(*stacks, strict=True)]
