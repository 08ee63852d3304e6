"""From the Hessians of layers that share an input to what the allocator and the encoder need.

What is kept serves every size of file: the scales, the LDL factors, and the cost of each segment.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TypeVar

import torch
from torch import Tensor

from shamanq_formats.signs import padded
from shamanq_formats.sizes import ceil_div

from ..linalg import TINY, diagonal_of
from ..model.blocks import BlockRunner
from ..model.structure import LayerInfo, Structure, weight_of
from ..model.tracing import Block, LayerGroups
from ..processes import ProcessGroup
from ..run.folder import SENSITIVITY, RunFolder
from ..run.tensor_files import Tensors
from ..seeds import generator_for
from .hessians import Hessian, OutputHessian, SumOverProcesses, token_weights
from .incoherence import InputSide, OutputSide, input_side, output_side

_Side = TypeVar("_Side", InputSide, OutputSide)

_POWER_ROW_STRIDE = 16  # a layer's mean square is estimated from every so many rows
_COST_ROWS = 256  # and the cost of its whole weight from so many rows


@dataclass(frozen=True, slots=True)
class PreparedLayer:
    """Each list has one entry for each expert, or a single one for a plain layer."""

    inputs: list[InputSide]
    outputs: list[OutputSide]
    weight_cost: float  # the KL of an error as large as the weight itself


def has_dense_output(layer: LayerInfo) -> bool:
    """Say whether all of G is kept. The small gain pays only if G is no larger than H."""
    return not layer.experts and layer.shape.rows <= layer.shape.columns


def input_hessian_count(name: str, layer: LayerInfo) -> int:
    """Experts share one H where they read the residual stream. Their inner layers have one each."""
    return layer.shape.copies if name.endswith("down_proj") else 1


def hessian_bytes(name: str, layer: LayerInfo) -> int:
    """Return the size of a layer's running sums, if it shares its input with no other layer."""
    entries = input_hessian_count(name, layer) * layer.shape.columns**2
    if has_dense_output(layer):
        entries += layer.shape.rows**2
    return int(2.5 * entries)  # FP32, for a little over half of each matrix


class GroupHessians:
    """H of one input, and G of each layer that reads that input."""

    def __init__(self, runner: BlockRunner, structure: Structure, names: list[str]) -> None:
        first = structure.layers[names[0]]
        self.names = names
        self.width = first.shape.columns
        self._device = runner.device
        self._modules = {name: runner.model.get_submodule(name) for name in names}
        self._inputs = [
            Hessian(self.width, runner.device, runner.dtype)
            for _ in range(input_hessian_count(names[0], first))
        ]
        self._outputs: dict[str, OutputHessian] = {}
        self._weight_powers: dict[str, float] = {}
        for name, module in self._modules.items():
            layer = structure.layers[name]
            self._outputs[name] = OutputHessian(
                rows=layer.shape.rows,
                copies=layer.shape.copies,
                device=runner.device,
                dtype=runner.dtype,
                dense=has_dense_output(layer),
            )
            some_rows = weight_of(module).flatten(0, -2)[::_POWER_ROW_STRIDE]
            self._weight_powers[name] = float(some_rows.float().square().mean())
        self._gradient_powers: list[Tensor] = []  # of the layers that have had this sequence's δ

    def add(self, name: str, x: Tensor, delta: Tensor, counts: Sequence[int] = ()) -> None:
        """Add one sequence of one layer. H gets its x once all of the group have had their δ."""
        x = x.float()
        delta = delta.float()
        input_power = x.square().mean(1)
        self._outputs[name].add(delta, input_power, counts or [len(x)])
        self._gradient_powers.append(delta.square().sum(1) * self._weight_powers[name])
        if len(self._gradient_powers) < len(self.names):
            return
        weights = token_weights(input_power, torch.stack(self._gradient_powers).sum(0))
        self._gradient_powers.clear()
        sizes = list(counts) if len(self._inputs) > 1 else [len(x)]
        for hessian, tokens, their_weights in zip(
            self._inputs, x.split(sizes), weights.split(sizes), strict=True
        ):
            hessian.add(tokens, their_weights)

    def add_up(self, sum_over_processes: SumOverProcesses) -> None:
        for hessian in self._inputs:
            hessian.add_up(sum_over_processes)
        for output_hessian in self._outputs.values():
            output_hessian.add_up(sum_over_processes)

    def factor(self, tokens: int, seed: int) -> Tensors:
        """Return each side's scales and LDL factor, and each layer's costs, as they are stored."""
        generator = generator_for(seed, "rotation", self.names[0])
        output_hessians = {name: sums.result(tokens) for name, sums in self._outputs.items()}
        stacks = {name: as_stack(weight_of(module)) for name, module in self._modules.items()}
        inputs: list[InputSide] = []
        outputs: dict[str, list[OutputSide]] = {name: [] for name in self.names}
        weight_costs = dict.fromkeys(self.names, 0.0)
        for index, sums in enumerate(self._inputs):
            h = sums.result()
            h /= h.diagonal().mean().clamp_min(TINY)
            experts = slice(None) if len(self._inputs) == 1 else slice(index, index + 1)
            readers = [
                (name, weight, g)
                for name in self.names
                for weight, g in zip(
                    stacks[name][experts], output_hessians[name][experts], strict=True
                )
            ]
            column_power = torch.zeros((), device=self._device)
            for name, weight, g in readers:
                weight = weight.to(self._device, torch.float32)
                row_importance = diagonal_of(g) + TINY
                column_power = column_power + row_importance @ weight.square()
                weight_costs[name] += _cost_of_weight(weight, h, row_importance)
            column_power = column_power / column_power.mean().clamp_min(TINY)
            side = input_side(h, sums.tokens, column_power, generator)
            inputs.append(side)
            for name, weight, g in readers:
                scaled = weight.to(self._device, torch.float32) / side.s2
                row_power = scaled.square_().sum(1) / padded(scaled.shape[1])
                outputs[name].append(output_side(g, row_power, side, generator))
        tensors = _stack_sides(inputs, "input")
        for name in self.names:
            tensors |= _stack_sides(outputs[name], name)
            tensors[f"{name}.size"] = torch.tensor(weight_costs[name])
        return tensors


@dataclass(frozen=True, slots=True)
class StoredSensitivity:
    """The run folder has one file for each group of layers that share an input."""

    folder: RunFolder

    @staticmethod
    def file_of(names: Sequence[str]) -> str:
        return f"{SENSITIVITY}/{names[0]}"

    def missing_groups(self, blocks: Sequence[Block]) -> dict[int, LayerGroups]:
        """Return the groups that have no file yet, by the index of their block."""
        missing: dict[int, LayerGroups] = {}
        for block in blocks:
            for names in block.groups:
                if not self.folder.has(self.file_of(names)):
                    missing.setdefault(block.index, []).append(names)
        return missing

    def add_up_and_save(
        self, hessians: Sequence[GroupHessians], processes: ProcessGroup, tokens: int, seed: int
    ) -> None:
        """Add up the sums of all processes, and let each process factor and save some."""
        for sums in hessians:
            sums.add_up(processes.sum)
        # The widest goes last, when the others are freed.
        for sums in processes.share(sorted(hessians, key=lambda sums: sums.width)):
            self.folder.save(self.file_of(sums.names), sums.factor(tokens, seed))

    def load_costs(self, groups: LayerGroups) -> dict[str, list[float]]:
        """Return the KL that each segment would cause under a code of error 1, expert by expert."""
        costs: dict[str, list[float]] = {}
        for names in groups:
            saved = self.folder.load(self.file_of(names))
            costs |= {name: saved[f"{name}.costs"].flatten().tolist() for name in names}
        return costs

    def load_prepared(self, names: Sequence[str], device: torch.device) -> dict[str, PreparedLayer]:
        saved = self.folder.load(self.file_of(names))
        saved = {key: tensor.to(device) for key, tensor in saved.items()}
        inputs = _unstack_sides(InputSide, saved, "input")
        prepared = {}
        for name in names:
            outputs = _unstack_sides(OutputSide, saved, name)
            prepared[name] = PreparedLayer(
                inputs=inputs * (len(outputs) // len(inputs)),  # experts may share one
                outputs=outputs,
                weight_cost=float(saved[f"{name}.size"]),
            )
        return prepared


def as_stack(weight: Tensor) -> Tensor:
    """View a weight as [experts, rows, columns], with one expert for a plain layer."""
    return weight if weight.ndim == 3 else weight[None]


def _cost_of_weight(weight: Tensor, h: Tensor, row_importance: Tensor) -> float:
    """Estimate ½ tr(diag(G) W H Wᵀ) from some of the rows."""
    stride = ceil_div(len(weight), _COST_ROWS)
    rows = weight[::stride]
    return stride * float(row_importance[::stride] @ (rows @ h * rows).sum(1)) / 2


def _stack_sides(sides: Sequence[_Side], prefix: str) -> Tensors:
    return {
        f"{prefix}.{part.name}": torch.stack([getattr(side, part.name) for side in sides])
        for part in fields(sides[0])
    }


def _unstack_sides(kind: type[_Side], saved: Tensors, prefix: str) -> list[_Side]:
    stacks = [saved[f"{prefix}.{part.name}"] for part in fields(kind)]
    return [kind(*parts) for parts in zip(*stacks, strict=True)]
