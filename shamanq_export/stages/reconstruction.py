"""Turn one block's linear layers into factors, and tune it towards the teacher's output."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from shamanq_formats import ShamanQError

from ..method import tuning
from ..method.admm import Factors, factorize
from ..method.curvature import TINY, InputMoments, diagonal_of, shrink
from ..method.factorized import FactorizedLinear
from ..method.metric import Side, prepare_side, squared_norm
from ..models.replay import Block, input_of
from ..models.roles import role_of
from ..models.structure import Linear, weight_of
from ..run_folder import Tensors
from .job import Job
from .statistics import shrunken_curvature
from .stream import Stream

_ERROR = "error:"
_PLACE = "place:"  # a checkpoint's block, and how many of its steps are done
_CHECKPOINT = "unfinished-block"
_CHECKPOINT_SECONDS = 120.0


@dataclass(frozen=True, slots=True)
class _Input:
    a: Tensor  # shrunken
    side: Side
    center: Tensor | None


@dataclass(slots=True)
class BlockReconstruction:
    job: Job
    block: Block
    ranks: Mapping[str, int]
    inputs: Stream  # from the quantized prefix
    targets: Stream  # from the teacher's own stream, so that the block repairs earlier error
    _errors: dict[str, float] = field(default_factory=dict)

    def run(self) -> Tensors:
        """Return the block's state, for `restore_block`."""
        job, steps, saved_at = self.job, list(self._steps()), time.monotonic()
        for index in range(self._resume(), len(steps)):
            steps[index]()
            due = time.monotonic() - saved_at >= _CHECKPOINT_SECONDS
            if job.team.leads and due and index + 1 < len(steps):
                place = torch.tensor([self.block.index, index + 1])
                job.folder.save(_CHECKPOINT, {_PLACE: place, **self._state()})
                saved_at = time.monotonic()
        return self._state()

    def _steps(self) -> Iterator[Callable[[], None]]:
        recipe = self.job.recipe
        if recipe.schedule == "joint":
            yield partial(self._tune_full_precision, 1.0)
            yield from (partial(self._factorize, group) for group in self.block.groups)
            yield partial(self._tune_factors, 1.0)
            return
        in_order = (name for group in self.block.groups for name in group)
        for name in sorted(in_order, key=lambda name: role_of(name).turn):
            share = role_of(name).epoch_share if recipe.layer_epochs == "by_role" else 1.0
            yield partial(self._tune_full_precision, share)
            yield partial(self._factorize, [name])
            yield partial(self._tune_factors, share)

    def _state(self) -> Tensors:
        errors = {_ERROR + name: torch.tensor(error) for name, error in self._errors.items()}
        return {**self.block.module.state_dict(), **errors}

    def _resume(self) -> int:
        """Take up this block's checkpoint, if there is one, and return how many steps it holds."""
        if not self.job.has(_CHECKPOINT):
            return 0
        state = self.job.folder.load(_CHECKPOINT)
        block, done = map(int, state.pop(_PLACE))
        if block != self.block.index:
            return 0
        self._errors = _load_state(self.job, self.block, state)
        return done

    def _factorize(self, group: Sequence[str]) -> None:
        """Layers that share an input share its fresh statistic and its eigensystem."""
        job = self.job
        fresh = self._fresh_input(group) if job.recipe.fresh_input else None
        own = {name: self._fit(name, fresh) for name in job.team.share(group)}
        for fits in job.team.gather(own):
            for name, (layer, self._errors[name]) in fits.items():
                if not math.isfinite(self._errors[name]):
                    raise ShamanQError(
                        f"The fit of {name} is not finite, so the run stops here. "
                        "Try more shrinkage or other calibration text."
                    )
                job.model.set_submodule(name, layer.to(job.device))

    def _fit(self, name: str, fresh: _Input | None) -> tuple[FactorizedLinear, float]:
        """The layer, on the host, and its relative error."""
        job, recipe = self.job, self.job.recipe
        curvature = shrunken_curvature(job, name)
        g, given = curvature.g, fresh or self._input(curvature.a, None, name)
        layer, generator = job.model.get_submodule(name), job.generator("admm", name)
        weight, rank, iterations = weight_of(layer), self.ranks[name], recipe.admm_iterations
        out_side = prepare_side(g, recipe.tempering, recipe.eigenvalues, generator)
        with job.progress.task(f"Fitting {name}", iterations) as advance:
            factors = factorize(weight, out_side, given.side, rank, iterations, generator, advance)
        error = squared_norm(weight - factors.dense(), given.a, g)
        error /= max(squared_norm(weight, given.a, g), TINY)
        bias = layer.bias if given.center is None else layer.bias + weight @ given.center
        return FactorizedLinear(factors, bias, given.center, relative=job.relative).cpu(), error

    def _input(self, a: Tensor, center: Tensor | None, name: str) -> _Input:
        recipe, generator = self.job.recipe, self.job.generator("input", name)
        return _Input(a, prepare_side(a, recipe.tempering, recipe.eigenvalues, generator), center)

    def _fresh_input(self, group: Sequence[str]) -> _Input:
        job, recipe, layer = self.job, self.job.recipe, self.job.model.get_submodule(group[0])
        width = job.structure.layers[group[0]].shape.columns
        moments = InputMoments(width, job.device, job.team, dense=recipe.curvature != "diagonal")
        windows = min(self.inputs.windows, recipe.first(recipe.fresh_samples))
        for window, counts in job.rounds(windows):
            moments.add(input_of(layer, partial(self.block, self.inputs[window])), counts=counts)
        moments.merge()
        centered = recipe.center_inputs and all(job.structure.layers[name].bias for name in group)
        a = shrink(moments.second_moment(centered=centered), recipe.input_shrinkage)
        return self._input(a, moments.mean() if centered else None, group[0])

    def _tune_full_precision(self, share: float) -> None:
        """TuneFP: the layers that are still dense make up for the error so far."""
        recipe = self.job.recipe
        dense = [layer for layer in self.block.module.modules() if isinstance(layer, Linear)]
        parameters = [parameter for layer in dense for parameter in layer.parameters()]
        rated = tuning.plain_rates(parameters, recipe.fp_rate, relative=self.job.relative)
        self._tune("Tuning dense layers", rated, recipe.fp_epochs * share, recipe.fp_batch)

    def _tune_factors(self, share: float) -> None:
        """TuneLatentSTE, over every layer of the block that is factorized so far."""
        recipe, module = self.job.recipe, self.block.module
        biases = [m.bias for m in module.modules() if isinstance(m, FactorizedLinear)]
        vectors = tuning.vectors_of(module) if recipe.tune_vectors else biases
        rated = tuning.factor_rates(module, recipe.block_sign_rate, recipe.block_scale_rate)
        rated += tuning.plain_rates(vectors, recipe.block_scale_rate, relative=self.job.relative)
        self._tune("Tuning factors", rated, recipe.block_epochs * share, 1)

    def _tune(self, title: str, rated: list[tuning.Rated], epochs: float, batch: int) -> None:
        if not epochs or not any(item.rate for item in rated):
            return
        job, weights = self.job, self._loss_weights()
        generator = job.generator(title, self.block.name, len(self._errors))
        order = tuning.shuffled(self.inputs.windows, math.ceil(epochs), generator)

        def backward(turn: int) -> float:
            output, target = self.block(self.inputs[order[turn]]), self.targets[order[turn]]
            loss = tuning.block_loss(output, target, weights, root=job.recipe.block_loss == "root")
            torch.autograd.backward(loss)
            return float(loss.detach())

        tuner = tuning.Tuner(rated, len(order), job.recipe.momentum, job.team)
        for turns in job.progress.track(tuner.steps(batch), title):
            tuner.step(turns, backward)

    def _loss_weights(self) -> Tensor:
        """The last layer to run writes to the stream, so its G weighs the block's output."""
        weights = diagonal_of(shrunken_curvature(self.job, self.block.groups[-1][-1]).g)
        width = self.targets[0].shape[1]
        if len(weights) != width or not weights.any():
            return torch.ones(width, device=self.job.device)
        return weights / weights.mean()


def restore_block(job: Job, block: Block, state: Tensors) -> dict[str, float]:
    """Put a finished block into the model, and return the error of each layer's fit."""
    errors = _load_state(job, block, state)
    if not (job.recipe.distill_sign_rate and job.recipe.distils):
        for name in errors:
            job.model.get_submodule(name).freeze_signs()
    return errors


def _load_state(job: Job, block: Block, state: Tensors) -> dict[str, float]:
    """Layers with no error in `state` are not fitted yet, and stay dense."""
    names = [name for name in job.structure.layers_of(block.index) if _ERROR + name in state]
    for name in names:
        prefix = name.removeprefix(f"{block.name}.")
        factors = Factors(
            *(state[f"{prefix}.{part}"] for part in ("u", "v", "s1_start", "s2_start"))
        )
        bias, center = state.get(f"{prefix}.bias"), state.get(f"{prefix}.center")
        layer = FactorizedLinear(factors, bias, center, relative=job.relative)
        job.model.set_submodule(name, layer.to(job.device))
    block.module.load_state_dict({k: v for k, v in state.items() if not k.startswith(_ERROR)})
    return {name: float(state[_ERROR + name]) for name in names}
