"""The bytes that each half of a run takes in one process, and on disk."""

from dataclasses import dataclass, replace

import torch

from ..fitting.encoding import WEIGHTS_AT_ONCE
from ..fitting.layer import solving_bytes
from ..fitting.sensitivity import measured_windows
from ..fitting.statistics import gathering_bytes, stored_forms
from ..recipe.settings import Recipe
from .choices import FitChoice, TrainingChoice
from .dimensions import Dimensions
from .machine import Machine

_INTERPRETER = 700 << 20  # Python, torch and transformers
_DEVICE_CONTEXT = 1 << 30  # a GPU's driver and libraries
_DEVICE_LIBRARIES = 2 << 30  # what they take of the host
_CHUNK_COPIES = 5  # of a chunk of logits, while its loss is back-propagated
_CHUNK_LOGITS = 1 << 24
# For each sign: its latent, and then its gradient and moments.
_TRAINING_BYTES = {"lean": (2, 4), "adam": (4, 12)}


@dataclass(frozen=True, slots=True)
class Need:
    device: int
    host: int  # without the mapped checkpoint, whose pages the system can drop

    def fits(self, machine: Machine) -> bool:
        host = machine.host_memory
        return self.device <= machine.device_memory and (host is None or self.host <= host)


@dataclass(frozen=True, slots=True)
class MemoryModel:
    model: Dimensions
    recipe: Recipe
    machine: Machine
    samples_teacher: bool

    def fit(self, choice: FitChoice) -> Need:
        model, recipe = self.model, self.recipe
        largest = max(gathering_bytes(shape, recipe) for shape in model.shapes)
        teacher = self._teacher(resting=choice.offload)
        # A refresh runs through the finished blocks too, in FP32.
        finished = 4 * (model.signs + model.base_weights) * bool(recipe.refreshes)
        resting = finished if choice.offload and not self._shares_host else 0
        curvature = self._backward(1, recompute=choice.recompute or choice.offload)
        curvature += choice.statistics_budget + 2 * largest
        one_block = 4 * model.weights // model.blocks
        tuned = 16 * max(model.signs, model.weights * bool(recipe.fp_epochs)) // model.blocks
        solving = 2 * largest + max(map(solving_bytes, model.shapes))
        block = one_block + max(solving, self.saved_by_a_block() + tuned)
        working = max(curvature, block) * recipe.reconstructs
        working = max(working, self._streaming(), self._sampling())
        host = (largest + 2 * one_block) * recipe.reconstructs
        return self._need(teacher + finished - resting + working, resting + max(host, one_block))

    def _streaming(self) -> int:
        """Measuring one block, or encoding its layers."""
        model, weights = self.model, self.model.weights // self.model.blocks
        passing = self._backward(1, recompute=True) + self._low * weights
        if not self.recipe.reads_sensitivity:
            return passing
        # A whole A is rotated and factorized, after the pass has freed its activations.
        squares = 16 * max(shape.columns for shape in model.shapes) ** 2
        sums = sum(model.measuring_bytes) // model.blocks
        at_once = min(WEIGHTS_AT_ONCE.get(self.machine.kind, 0), weights)
        at_once = max(at_once, *(shape.rows * shape.columns for shape in model.shapes))
        return sums + max(passing, squares, 20 * at_once)

    def with_budget(self, choice: FitChoice) -> FitChoice:
        """As much curvature at once as there is room for."""
        sizes = [gathering_bytes(shape, self.recipe) for shape in self.model.shapes]
        low, high = max(sizes), max(sizes) + sum(sizes) // self.machine.processes
        for _ in range(40):
            middle = (low + high + 1) // 2
            fits = self.fit(replace(choice, statistics_budget=middle)).fits(self.machine)
            low, high = (middle, high) if fits else (low, max(low, middle - 1))
        return replace(choice, statistics_budget=low)

    def training(self, choice: TrainingChoice) -> Need:
        model, recipe, processes = self.model, self.recipe, self.machine.processes
        if not recipe.training_windows:  # the fit is only scored, a block at a time
            one_block = 8 * model.weights // model.blocks
            scoring = self._backward(1, recompute=True) + one_block
            return self._need(self._teacher(resting=True) + scoring, one_block)
        latent, moving = _TRAINING_BYTES[recipe.distill_optimizer]
        state = (latent + moving * choice.trains_signs) * model.signs + latent * model.base_weights
        state //= processes
        one_block = (model.signs + model.base_weights) // model.blocks
        # Two blocks and a gradient are whole at once, in transit; a step widens one matrix.
        transit = 4 * latent * one_block * (processes > 1 or choice.offload)
        step = self._backward(recipe.distill_batch, recompute=choice.recompute or choice.offload)
        step += transit + 4 * one_block
        ahead = choice.steps_ahead * recipe.distill_batch
        recording = ahead * (self.saved_by_a_block() // 2 + 8 * recipe.seq_len * model.width)
        teacher = self._teacher(resting=choice.teacher_rests, sharers=processes)
        device = teacher + 20 * model.edges + max(step, recording, self._sampling())
        if choice.offload:
            return self._need(device, state + 12 * one_block)
        # A checkpoint passes through the host: the latents and their moments, but no gradient.
        return self._need(device + state, state * 3 // 4 + 8 * one_block)

    def saved_by_a_block(self) -> int:
        """What the backward pass keeps of one window in one block."""
        model, tokens = self.model, self.recipe.seq_len
        layers = (2 * model.edges + sum(model.ranks)) // model.blocks
        return tokens * (self._low * layers + 24 * model.width) + self._scores()

    def disk(self, *, fits: bool) -> int:
        """At the largest, without the result."""
        model, recipe = self.model, self.recipe
        state = 4 * recipe.seq_len * model.width
        curvature = sum(
            4
            * size
            * (1 if recipe.curvature == "diagonal" else min(form[1], size) if form else size)
            for shape in model.shapes
            for letter, form in stored_forms(recipe).items()
            for size in [shape.columns if letter == "a" else shape.rows]
        )
        fitting = curvature * recipe.refreshes // 2 + 2 * recipe.first(recipe.block_samples) * state
        fitting += 8 * max(model.weights, model.signs) // model.blocks  # the unfinished block
        states = (model.blocks + 3) * measured_windows(recipe) * state * self._low // 4
        fitting = max(fitting * recipe.reconstructs, states)
        curvature *= recipe.reconstructs
        curvature += sum(model.measuring_bytes) // 2 * recipe.reads_sensitivity  # in FP16
        latent, moving = _TRAINING_BYTES[recipe.distill_optimizer]
        # A new checkpoint, or a better student, is written beside the last.
        checkpoint = moving * bool(recipe.distill_sign_rate) * model.signs
        values = model.signs + model.base_weights - model.filtered_weights
        values += int(recipe.bits / 16 * model.filtered_weights)  # they are stored as signs
        training = max(2 * checkpoint + 2 * latent * values, checkpoint + 3 * latent * values)
        recorded = recipe.held_out_samples + recipe.first(recipe.distill_samples) * (
            not recipe.tokens
        )
        return 2 * values + curvature * fits + max(fitting * fits, training + recorded * state)

    @property
    def _low(self) -> int:
        return int(self.machine.dtype.itemsize)

    @property
    def _shares_host(self) -> bool:
        return self.machine.host_memory is None

    def _need(self, device: int, host: int) -> Need:
        ends = 4 * self.model.other_parameters * (2 if self.recipe.has_tables else 1)
        if self._shares_host:
            return Need(_INTERPRETER + ends + device, _INTERPRETER + ends + device)
        # The tables are widened on the host, and the result is put together there.
        host = max(host, ends + self.model.signs // 4)
        return Need(_DEVICE_CONTEXT + ends + device, _INTERPRETER + _DEVICE_LIBRARIES + host)

    def _teacher(self, *, resting: bool, sharers: int = 1) -> int:
        model = self.model
        visiting = 2 * (model.stored_bytes + self._low) * model.weights // model.blocks
        placed = visiting if resting else self._low * model.weights // sharers
        placed += visiting * (sharers > 1 and not resting)
        if not self._shares_host:
            return placed
        # On a CPU, the pages of the mapped checkpoint count too, unless they are the working copy.
        mapped = model.stored_bytes * (model.weights + model.other_parameters)
        if model.stored_bytes == 4:
            mapped -= 4 * model.other_parameters
        is_working_copy = model.stored_bytes == self._low and not resting and sharers == 1
        return mapped + placed * (not is_working_copy)

    def _backward(self, windows: int, *, recompute: bool) -> int:
        model, tokens, saved = self.model, self.recipe.seq_len, self.saved_by_a_block()
        inputs = 4 * tokens * model.width
        kept = 2 * saved + model.blocks * inputs if recompute else (model.blocks + 1) * saved
        logits = 4 * _CHUNK_COPIES * min(_CHUNK_LOGITS, windows * tokens * model.vocabulary)
        return windows * (kept + 2 * self._scores()) + logits

    def _scores(self) -> int:
        """Attention's scores and its repeated keys and values, where no fused kernel applies.

        On CUDA only flash attention takes grouped queries, and it takes no FP32.
        """
        model, kind, tokens = self.model, self.machine.kind, self.recipe.seq_len
        grouped_fp32 = model.kv_heads < model.heads and self.machine.dtype == torch.float32
        fused = kind == "cpu" or (kind == "cuda" and not grouped_fp32)
        if fused and not model.eager_attention:
            return 0
        return 4 * model.heads * tokens * (tokens + 2 * model.head_width)

    def _sampling(self) -> int:
        return self.model.sampling_bytes if self.samples_teacher else 0
