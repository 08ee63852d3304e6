"""Fit one block's linear layers, and tune it towards the teacher's output."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor, nn

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Layer

from ..descent import Descent
from ..method import tuning
from ..method.admm import SCHEDULES, Factors, factorize
from ..method.correction import Correction
from ..method.curvature import ExpertMoments, InputMoments, shrink
from ..method.factorized import FactorizedLinear
from ..method.metric import Side, prepare_side
from ..models.placement import dtype_of
from ..models.replay import Block, call_of, input_of
from ..models.roles import role_of
from ..models.structure import Linear, weight_of
from ..models.student import block_state, errors_in, load_block
from ..models.teacher import Model
from ..processes import ProcessGroup
from ..progress import Progress
from ..recipe.settings import Recipe
from ..runs.activations import Activations
from ..runs.folder import WORK
from ..runs.tensor_files import Tensors
from ..seeds import generator_for
from .correction import TeacherOutputs
from .encoders import PlacedEncoder
from .encoding import encode_layers
from .layer import Sides, batches_of, fit_layer
from .sensitivity import StoredSensitivity
from .statistics import StoredCurvature
from .stream import Stream

_PLACE = "place:"  # a checkpoint's block, and how many of its steps are done
_CHECKPOINT = f"{WORK}/unfinished-block"
_CHECKPOINT_SECONDS = 120.0


@dataclass(frozen=True, slots=True)
class _FreshInput:
    sides: Sides  # of A, behind the quantized prefix
    center: Tensor | None = None  # the mean input, if a bias carries it
    changes: Mapping[str, tuple[Tensor, Tensor]] = field(default_factory=dict)  # as in Correction


@dataclass(slots=True)
class BlockReconstruction:
    model: Model
    block: Block
    layers: Mapping[str, Layer]
    curvature: StoredCurvature
    encoder: PlacedEncoder
    inputs: Stream  # from the quantized prefix
    targets: Activations  # from the teacher's own stream, so that the block repairs earlier error
    taught: TeacherOutputs | None  # for the corrected targets
    group: ProcessGroup
    progress: Progress
    _errors: dict[str, float] = field(default_factory=dict)

    @property
    def _recipe(self) -> Recipe:
        return self.curvature.recipe

    @property
    def _relative(self) -> bool:
        return self._recipe.rates == "relative"

    def run(self) -> Tensors:
        """Return the block's state."""
        steps, saved_at = list(self._steps()), time.monotonic()
        for index in range(self._resume(), len(steps)):
            steps[index]()
            due = time.monotonic() - saved_at >= _CHECKPOINT_SECONDS
            if self.group.is_rank_zero and due and index + 1 < len(steps):
                state = block_state(self.block.module, self._errors)
                state[_PLACE] = torch.tensor([self.block.index, index + 1])
                self.curvature.folder.save(_CHECKPOINT, state)
                saved_at = time.monotonic()
        return block_state(self.block.module, self._errors)

    def _steps(self) -> Iterator[Callable[[], None]]:
        recipe = self._recipe
        if recipe.schedule == "joint":
            yield partial(self._tune_full_precision, 1.0)
            yield from (partial(self._factorize, layers) for layers in self.block.groups)
            yield partial(self._tune_factors, self.block.name, 1.0)
            return
        in_order = (name for layers in self.block.groups for name in layers)
        for name in sorted(in_order, key=lambda name: role_of(name).order):
            share = role_of(name).epoch_share if recipe.layer_epochs == "by_role" else 1.0
            yield partial(self._tune_full_precision, share)
            yield partial(self._factorize, [name])
            tuned = self.block.name if recipe.retune_layers else name
            yield partial(self._tune_factors, tuned, share)

    def _resume(self) -> int:
        """Take up this block's checkpoint, if there is one, and return how many steps it holds."""
        folder = self.curvature.folder
        if not self.group.on_rank_zero(lambda: folder.has(_CHECKPOINT)):
            return 0
        state = folder.load(_CHECKPOINT)
        self.group.wait()  # before rank zero can write the next one
        block, done = map(int, state.pop(_PLACE))
        if block != self.block.index:
            return 0
        load_block(self.model, self.block.name, state, self.targets.device, relative=self._relative)
        self._errors = errors_in(state)
        return done

    def _factorize(self, layers: Sequence[str]) -> None:
        """Layers that share an input share its fresh statistic and its eigensystem."""
        share = self.group.share(layers)
        filtered = {name: self.layers[name] for name in share if self.layers[name].filter}
        factors = [name for name in share if name not in filtered]
        fresh = self._fresh_input(factors) if self._recipe.fresh_input and factors else None
        stored = StoredSensitivity(self.curvature.folder)
        encoded = encode_layers(self.model, self.block.groups, filtered, stored, self.encoder)
        fitted: dict[str, tuple[nn.Module, float]] = {n: self._fit(n, fresh) for n in factors}
        fitted |= {name: (layer.expand(), error) for name, (layer, error) in encoded.items()}
        for fits in self.group.gather(fitted):
            for name, (layer, self._errors[name]) in fits.items():
                if not math.isfinite(self._errors[name]):
                    raise ShamanQError(
                        f"The fit of {name} is not finite, so the run stops here. "
                        "Try more shrinkage or other calibration text."
                    )
                self.model.set_submodule(name, layer.to(self.targets.device))

    def _fit(self, name: str, fresh: _FreshInput | None) -> tuple[FactorizedLinear, float]:
        """Return the layer, on the host, and its relative error."""
        recipe, layer = self._recipe, self.model.get_submodule(name)
        fresh, wanted = fresh or _FreshInput(self.curvature.sides(name, "a")), self.layers[name]
        weight, bias, center = weight_of(layer), layer.bias, fresh.center
        bias = bias if center is None else bias + weight @ center
        if name in fresh.changes:
            of_weight, of_mean = fresh.changes[name]
            weight, bias = weight + of_weight, bias if center is None else bias + of_mean
        generator, iterations = generator_for(recipe.seed, "admm", name), recipe.admm_iterations
        steps, dtype = len(batches_of(weight)) * iterations, dtype_of(self.block.module)
        with self.progress.task(f"Fitting {name}", steps) as advance:
            settings = wanted.rank, iterations, generator, advance, recipe.balance, dtype

            def solve(target: Tensor, g: Side, a: Side) -> Factors:
                return factorize(target, g, a, *settings, SCHEDULES[recipe.admm_schedule])

            sides = self.curvature.sides(name, "g"), fresh.sides
            factors, error = fit_layer(weight, *sides, recipe.tempering, solve)
        fitted = FactorizedLinear(factors, bias, center, relative=self._relative)
        return fitted.cpu(), error

    def _fresh_input(self, layers: Sequence[str]) -> _FreshInput:
        recipe, known = self._recipe, self.curvature.structure.layers
        first, dense = self.model.get_submodule(layers[0]), recipe.curvature != "diagonal"
        windows = range(min(len(self.inputs.ids), recipe.first(recipe.fresh_samples)))
        runs = [partial(self.inputs.through, self.block, window) for window in windows]
        generator = generator_for(recipe.seed, "input", layers[0])

        def side_of(moment: Tensor) -> Side:
            return prepare_side(
                shrink(moment, recipe.input_shrinkage), recipe.eigenvalues, generator
            )

        if known[layers[0]].experts:
            of_experts = ExpertMoments(dense=dense)
            for run in runs:
                of_experts.add(*call_of(first, run))
            return _FreshInput([side_of(moment) for moment in of_experts.result()])
        columns, device = known[layers[0]].shape.columns, self.targets.device
        moments, corrected = (
            InputMoments(columns, device, dense=dense),
            layers if self.taught else (),
        )
        corrections = {n: Correction(known[n].shape.rows, columns, device) for n in corrected}
        for window, run in zip(windows, runs, strict=True):
            if not self.taught:
                moments.add(input_of(first, run))
                continue
            x, residuals = self.taught.residuals(layers, self.inputs, window)
            moments.add(x)
            for correction, residual in zip(corrections.values(), residuals, strict=True):
                correction.add(x, residual)
        centered = recipe.center_inputs and all(known[name].bias for name in layers)
        return _FreshInput(
            [side_of(moments.second_moment(centered=centered))],
            moments.mean() if centered else None,
            {
                name: found.changes(moments, centered=centered)
                for name, found in corrections.items()
            },
        )

    def _tune_full_precision(self, share: float) -> None:
        """TuneFP: the layers that are still dense make up for the error so far."""
        recipe = self._recipe
        names = self.curvature.structure.layers_of(self.block.index)
        dense = [m for m in map(self.model.get_submodule, names) if isinstance(m, Linear)]
        parameters = [parameter for layer in dense for parameter in layer.parameters()]
        rated = tuning.plain_rates(parameters, recipe.fp_rate, relative=self._relative)
        self._tune("Tuning dense layers", rated, recipe.fp_epochs * share, recipe.fp_batch)

    def _tune_factors(self, name: str, share: float) -> None:
        """TuneLatentSTE, of one layer or of all that are factorized in the block."""
        recipe = self._recipe
        module: nn.Module = self.model.get_submodule(name)
        biases = [m.bias for m in module.modules() if isinstance(m, tuning.Quantized)]
        vectors = tuning.vectors_of(module) if recipe.tune_vectors else biases
        rated = tuning.factor_rates(module, recipe.block_sign_rate, recipe.block_scale_rate)
        rate = recipe.block_scale_rate * tuning.fineness(module)
        rated += tuning.plain_rates(vectors, rate, relative=self._relative)
        self._tune("Tuning factors", rated, recipe.block_epochs * share, 1)

    def _tune(self, title: str, rated: list[tuning.Rated], epochs: float, batch: int) -> None:
        if not epochs or not any(item.rate for item in rated):
            return
        recipe, weights = self._recipe, self._loss_weights()
        generator = generator_for(recipe.seed, title, self.block.name, len(self._errors))
        order = tuning.shuffled(len(self.inputs.ids), math.ceil(epochs), generator)

        def backward(windows: Sequence[int]) -> Tensor:
            total = weights.new_zeros(())
            for window in self.group.share(windows):
                output, target = self.inputs.through(self.block, window), self.targets[window]
                loss = tuning.block_loss(output, target, weights, root=recipe.block_loss == "root")
                torch.autograd.backward(loss)
                total += loss.detach()
            return total

        descent = Descent(rated, len(order), recipe.momentum, self.group)
        steps = descent.steps(batch)
        with descent.tracking_gradients():
            for start in self.progress.track(steps, title):
                stop = start + steps.step
                descent.step(range(start, stop), partial(backward, order[start:stop]))
        if descent.skipped:
            self.progress.warn(
                f"{title} of {self.block.name}: {descent.skipped} of {len(steps)} steps were "
                "skipped, as their loss or gradient was not finite."
            )

    def _loss_weights(self) -> Tensor:
        """The last layer to run writes to the stream, so its G weighs the block's output."""
        weights = self.curvature.output_diagonal(self.block.groups[-1][-1])
        width = self.targets[0].shape[1]
        if len(weights) != width or not weights.any():
            return weights.new_ones(width)
        return weights / weights.mean()
